"""The same models in each language."""

import importlib
import sys

import pytest
import torch
from torch.distributions import Normal

import torchmis as tm
from tests.support import assert_right

LIBRARIES = ["pymc", "numpyro", "pyro"]


def translated(library, name):
    models = importlib.import_module(f"benchmarks.models.libraries.in_{library}")
    return models.translate(*getattr(models, name)())


@pytest.mark.parametrize("library", LIBRARIES)
def test_eight_schools_keep_their_names(library, library_models, tmp_path):
    result = tm.evidence(translated(library, "schools"), tolerance=0.02, seed=0)
    assert_right(result, library_models.log_z("schools"), 0.02)
    assert result.reliable
    assert result.expectation(lambda p: p["theta"])[0] == pytest.approx(6.2, abs=0.8)
    result.save(tmp_path / "result.pt")
    posterior = tm.Result.load(tmp_path / "result.pt").to_arviz(50).posterior
    assert posterior["theta"].dims == ("chain", "draw", "school")
    if library == "pymc":
        assert list(posterior["school"].values) == list("ABCDEFGH")


@pytest.mark.slow
@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    "name", ["centred_schools", "radiata", "ordered_mixture", "dirichlet", "lkj"]
)
def test_references(library, name, library_models, request):
    if name in ("radiata", "ordered_mixture"):
        request.getfixturevalue("data_models")
    result = tm.evidence(translated(library, name), seed=1)
    assert_right(result, library_models.log_z(name), 0.01)
    assert result.reliable


@pytest.mark.slow
@pytest.mark.parametrize("library", LIBRARIES)
def test_a_checkpoint_continues(library, library_models, tmp_path):
    options = {"seed": 0, "checkpoint": tmp_path / "run.ckpt"}
    rough, fine = (
        tm.evidence(translated(library, "dirichlet"), None, t, **options) for t in (0.05, 0.003)
    )
    assert_right(fine, library_models.log_z("dirichlet"), 0.003)
    assert fine.num_calls > rough.num_calls
    with pytest.raises(ValueError, match="different settings"):
        tm.evidence(translated(library, "schools"), tolerance=0.003, **options)


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_missing_library_names_its_extra(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf"torchmis\[{library}\]"):
        getattr(tm, f"from_{library}")(print)


def test_only_a_translated_model_needs_no_prior(library_models):
    with pytest.raises(TypeError, match=r"needs a prior.*from_pymc"):
        tm.evidence(torch.sin)
    with pytest.raises(TypeError, match="its own prior"):
        tm.evidence(translated("pyro", "schools"), Normal(0.0, 1.0))
