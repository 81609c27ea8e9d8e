"""Real programs that need the route by Hamiltonian chains."""

import pytest

import torchmis as tm
from benchmarks.models.libraries import everyday

REFERENCE_ERROR = 0.03


def in_stan(name):
    pytest.importorskip("httpstan")
    return tm.from_stan(*everyday.in_stan(name))


MODELS = {
    "items in Stan": lambda: in_stan("items"),
    "genes in Stan": lambda: in_stan("genes"),
    "items in PyMC": lambda: tm.from_pymc(everyday.items_in_pymc()),
    "items in NumPyro": lambda: tm.from_numpyro(everyday.in_numpyro("items")),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_it_is_right_and_reliable(data_models, name):
    result = tm.evidence(MODELS[name](), tolerance=0.05, seed=0)
    assert result.reliable, result
    error = result.log_z - everyday.LOG_Z[name.split()[0]]
    assert abs(error) < 4 * (result.std_error**2 + REFERENCE_ERROR**2) ** 0.5
