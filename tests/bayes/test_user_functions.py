"""Priors and likelihoods in forms that are easy to misread."""

import io
import math
import multiprocessing
import sys

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchmis as tm
from tests.support import assert_right
from torchmis.running.function import UserFunction
from torchmis.running.progress import Progress


def seen(x, y=1.0, noise=1.0):
    return stats.norm.logpdf(y, x, noise)


def test_discrete_values_that_are_not_whole():
    law = stats.rv_discrete(values=([0.5, 1.5, 2.5], [0.2, 0.5, 0.3]))()
    box = tm.BlackBox(lambda p: seen(p["k"] + p["x"], 2.5, 0.3), vectorized=True)
    assert_right(tm.evidence(box, {"k": law, "x": stats.norm(0, 0.4)}, 0.02, seed=0), -1.226, 0.02)


def test_a_histogram_need_not_be_frozen():
    law = stats.rv_histogram(([1, 3, 2], [0, 1, 2, 3]))
    assert_right(tm.evidence(tm.BlackBox(seen, vectorized=True), law, 0.02, seed=0), -1.299, 0.02)


def test_functions_that_reuse_a_buffer():
    values, answer = np.empty(1), np.empty(1)

    def transform(u):
        values[:] = special.ndtri(u)
        return values

    def log_likelihood(x):
        answer[:] = -((x - 1) ** 2 + math.log(2 * math.pi)) / 2
        return answer

    assert_right(tm.evidence(log_likelihood, tm.UnitCube(transform, 1), seed=0), -1.516, 0.01)


def test_the_callbacks_of_multinest():
    def prior(cube, ndim, nparams):
        cube[ndim - 1] = special.ndtri(cube[nparams - 1])

    def loglike(cube, ndim, nparams):
        return -((cube[0] - 1) ** 2 + math.log(2 * math.pi)) / 2

    assert_right(tm.evidence(loglike, tm.UnitCube(prior, 1), seed=0), -1.516, 0.01)


@pytest.mark.slow
def test_workers_that_cannot_load_the_function_do_not_hang(monkeypatch):
    def in_a_notebook(x):
        return -(x**2)

    in_a_notebook.__module__, in_a_notebook.__qualname__ = "__main__", "in_a_notebook"
    monkeypatch.setattr(sys.modules["__main__"], "in_a_notebook", in_a_notebook, raising=False)
    with (
        multiprocessing.get_context("spawn").Pool(1) as pool,
        pytest.raises(RuntimeError, match="notebook"),
    ):
        tm.evidence(tm.BlackBox(in_a_notebook, pool=pool), stats.norm())


def test_running_out_of_memory_is_not_taken_for_zero_density():
    def function(x):
        if len(x) > 1:
            raise torch.OutOfMemoryError
        return x

    user = UserFunction("function", function)
    user(torch.zeros(1))
    with pytest.raises(torch.OutOfMemoryError):
        user.leniently(torch.zeros(2))


def test_progress_shows_in_a_notebook(monkeypatch):
    for module, shown in (("ipykernel.iostream", True), ("logfile", False)):
        monkeypatch.setattr(sys, "stderr", type("Stream", (io.StringIO,), {"__module__": module})())
        assert Progress(None, 0).shown is shown
