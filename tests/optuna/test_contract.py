"""Optuna's own tests for samplers, which its newer versions ship."""

import pytest

from fbmco.optuna import Sampler

contract = pytest.importorskip("optuna.testing.pytest_samplers")
pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


class TestOptunasContract(
    contract.BasicSamplerTestCase, contract.RelativeSamplerTestCase, contract.MultiObjectiveSamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return Sampler
