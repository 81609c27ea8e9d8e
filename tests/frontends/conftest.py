import pytest
import setuptools  # noqa: F401  PyTensor needs it, and cannot import it once bilby has run

from tests.conftest import SCRIPTS


@pytest.fixture
def library_models(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    import library_models

    return library_models
