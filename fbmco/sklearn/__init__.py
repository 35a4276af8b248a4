"""`BOSearchCV`, a drop-in for scikit-learn's `RandomizedSearchCV`."""

from fbmco._utils.global_state import isolated_imports as _isolated_imports

with _isolated_imports():
    from fbmco.sklearn.search import BOSearchCV

__all__ = ["BOSearchCV"]
