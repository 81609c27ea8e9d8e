import os

import pytest
import setuptools  # noqa: F401  PyTensor needs it, and cannot import it once bilby has run
import torch

if not torch.cuda.is_available():  # Triton reads this when it is imported
    os.environ.setdefault("TRITON_INTERPRET", "1")

pytest.register_assert_rewrite("tests.support")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the shared estimator tests run")


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """No fused kernel, and no short cut that reads a tensor's values."""
    monkeypatch.setattr("torchmis.ops.devices.HOST_SHORTCUTS", False)


@pytest.fixture(autouse=True)
def _fixed_global_seed():
    torch.manual_seed(0)


@pytest.fixture
def data_models():
    """The models of public data sets, whose files are not part of the project."""
    from benchmarks.models import data_sets

    if not data_sets.DATA.is_dir():
        pytest.skip(f"the data sets are not in {data_sets.DATA}; set TORCHMIS_DATA")
    return data_sets


@pytest.fixture
def library_models():
    """The same models in each modelling language."""
    from benchmarks.models import libraries

    return libraries
