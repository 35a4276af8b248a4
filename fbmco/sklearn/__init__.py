"""`BOSearchCV`, a drop-in for scikit-learn's `RandomizedSearchCV`."""

from fbmco._manners import tidy_imports as _tidy_imports

with _tidy_imports():
    from fbmco.sklearn.search import BOSearchCV

__all__ = ["BOSearchCV"]
