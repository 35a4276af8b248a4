"""What a study has found: the choice of its answer, and how that is presented."""
