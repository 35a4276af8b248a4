import numpy as np
import pytest

from fbmco._manners import own_numerics


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _single_threaded_algebra():
    with own_numerics():
        yield
