"""`BlackBox(costly=True)`, whose draws are screened by an emulator."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import special
from torch.distributions import Normal, Uniform

import torchmis as tm
from benchmarks.models.generated import generate
from tests.support import assert_identical, assert_right
from torchmis.adaptive.emulator import Emulator
from torchmis.bayes.answer import pace

BOX = Uniform(torch.full((3,), -8.0).double(), 8.0)
LOG_Z = -3 * math.log(16)


def normal(x, scale=1.0):
    return -((x / scale) ** 2) / 2 - np.log(scale * math.tau**0.5)


def twisted(x):
    a, b, c = x.T
    return normal(a) + normal(b - np.sin(2 * a), 0.3) + normal(c - np.cos(a * b), 0.2)


def run(fn, costly=True, tolerance=0.02, **options):
    box = tm.BlackBox(fn, vectorized=True, costly=costly)
    return tm.evidence(box, BOX, tolerance, **{"seed": 0} | options)


@pytest.mark.slow
def test_it_takes_fewer_calls():
    plain, screened = (
        [run(twisted, costly, 0.005, seed=seed) for seed in range(3)] for costly in (False, True)
    )
    for result in screened:
        assert_right(result, LOG_Z, 0.005)
        assert result.reliable
    assert sum(one.num_calls for one in screened) < 0.8 * sum(one.num_calls for one in plain)


SHAPES = {
    "zeros": (lambda x: np.where(x[:, 0] > 0, twisted(x), -np.inf), -math.log(2)),
    "a cliff": (lambda x: twisted(x) - 3 * (x[:, 0] > 0), math.log((1 + math.exp(-3)) / 2)),
    "a plateau": (lambda x: -50.0 * (abs(x).max(1) > 2), 3 * math.log(4)),
    "rough": (lambda x: twisted(x) + 0.1 * np.sin(1e7 * x.sum(1)), math.log(special.i0(0.1))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPES)
def test_shapes_that_a_network_cannot_follow(name):
    fn, log_factor = SHAPES[name]
    result = run(fn, tolerance=0.05)
    assert_right(result, LOG_Z + log_factor, 0.05)
    assert result.reliable


@pytest.mark.slow
def test_a_wrong_emulator_adds_no_bias(monkeypatch):
    """It shuns half of the posterior, and is made to screen all the same."""
    guess = Emulator.__call__
    monkeypatch.setattr(Emulator, "__call__", lambda self, x: guess(self, x) - 30 * (x[:, 0] > 0))
    monkeypatch.setattr(
        "torchmis.adaptive.stages.with_best_screen", lambda pool, trial: pool.proposal
    )
    box = tm.BlackBox(lambda x: normal(x[:, 0] - x[:, 1]), vectorized=True, costly=True)
    result = tm.evidence(box, Normal(torch.zeros(2).double(), 1), seed=0)
    assert_right(result, normal(0, 3**0.5), 0.01)
    assert result.ess < result.num_samples / 2


@pytest.mark.slow
def test_a_heavy_tail_behind_the_screen_is_not_passed_off():
    case = generate(2900050)
    box = tm.BlackBox(case.problem[0].fn, case.problem[0].vectorized, costly=True)
    result = tm.evidence(box, case.box.prior, case.tolerance, 300_000, seed=2900050)
    assert not result.reliable or abs(result.log_z - case.log_z) < 4 * result.std_error


def test_a_pool_makes_it_the_default():
    with ThreadPoolExecutor(1) as pool:
        assert tm.BlackBox(twisted, pool=pool).costly
        assert not tm.BlackBox(twisted, pool=pool, costly=False).costly
    assert not tm.BlackBox(twisted).costly


def test_an_interrupted_run_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(pace, "_WORTH_TELLING", math.inf)
    whole, batches = run(twisted, tolerance=0.05), itertools.count(1)

    def interrupted(x):
        if next(batches) == whole.num_batches - 1:
            raise KeyboardInterrupt
        return twisted(x)

    with pytest.raises(KeyboardInterrupt):
        run(interrupted, tolerance=0.05, checkpoint=tmp_path / "run.pt")
    assert_identical(run(twisted, tolerance=0.05, checkpoint=tmp_path / "run.pt"), whole)


@pytest.mark.parametrize(
    ("costly", "is_slow", "advice"),
    [(False, True, "costly=True"), (True, False, "costly=False"), (True, True, None)],
)
def test_it_says_which_value_would_have_suited_it(costly, is_slow, advice, monkeypatch):
    """On a clock on which a batch takes a minute or nothing, and our own work a moment."""
    now = [0.0]

    def clock():
        now[0] += 0.01
        return now[0]

    def log_likelihood(x):
        now[0] += 60 * is_slow
        return normal(x).sum(1)

    for module in ("account", "blackbox"):
        monkeypatch.setattr(f"torchmis.running.{module}.monotonic", clock)
    monkeypatch.setattr(pace, "_WORTH_TELLING", 0)
    texts = [text for text in run(log_likelihood, costly, 0.1).warnings if "costly" in text]
    assert [advice in text for text in texts] == [True] * (advice is not None)
