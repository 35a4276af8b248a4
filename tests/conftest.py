import numpy as np
import pytest

from fbmco._manners import one_thread


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _single_threaded_algebra():
    with one_thread():
        yield
