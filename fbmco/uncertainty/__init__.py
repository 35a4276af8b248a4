"""Design under uncertainty: a model of design and scenario together, and fresh draws that check its answer."""
