import math

import arviz
import numpy as np
import pytest
import torch
from torch.distributions import Dirichlet, Gamma, constraints

import torchmis as tm
from tests.support import assert_right, double

RATE, SHARES = Gamma(double(3), 2), Dirichlet(double([2, 3, 4]))
SUPPORT = {"rate": constraints.positive, "shares": constraints.simplex}


def named_target(p):
    return RATE.log_prob(p["rate"]) + SHARES.log_prob(p["shares"]) + 5


def as_arviz(draws):
    arrays = {name: values.numpy() for name, values in draws.items()}
    old = arviz.__version__.startswith("0.")
    return arviz.from_dict(posterior=arrays) if old else arviz.from_dict({"posterior": arrays})


@pytest.mark.parametrize(
    ("shape", "form"), [((2000,), dict), ((4, 500), dict), ((4, 500), as_arviz)]
)
def test_named_draws(shape, form):
    draws = form({"rate": RATE.sample(shape), "shares": SHARES.sample(shape)})
    result = tm.evidence_from_draws(named_target, draws, SUPPORT, seed=0)
    assert_right(result, 5, 0.01)
    assert result.expectation(lambda p: p["rate"]).item() == pytest.approx(1.5, abs=0.06)


@pytest.mark.parametrize("shape", [(3000, 2), (3, 1000, 2)])
def test_arrays_with_a_support(shape):
    draws = np.random.default_rng(0).gamma(3, size=shape)
    target = tm.BlackBox(lambda x: np.sum(2 * np.log(x) - x))
    result = tm.evidence_from_draws(target, draws, constraints.positive, seed=0)
    assert_right(result, 2 * math.log(2), 0.01)
    assert result.k_eff > 10


def test_sticky_draws_from_two_modes_in_the_wrong_proportions():
    def target(x):
        return torch.logaddexp(-(x - 8).square().sum(1) / 2, -(x + 8).square().sum(1) / 2)

    draws = torch.cat([torch.randn(360, 3) + 8, torch.randn(40, 3) - 8]).repeat_interleave(5, 0)
    result = tm.evidence_from_draws(target, draws, seed=0)
    assert_right(result, math.log(2) + 1.5 * math.log(2 * math.pi), 0.01)


@pytest.mark.parametrize(
    ("draws", "support", "words"),
    [
        (torch.tensor([[1.0], [-1.0], [2.0]]), constraints.positive, "must lie in their support"),
        (torch.tensor([[1.0], [math.nan]]), None, "finite"),
        (torch.eye(2), None, "more rows"),
        ({"a": torch.arange(9.0)}, {"b": constraints.real}, "support names"),
        ({"a": torch.arange(9.0), "b": torch.arange(8.0)}, None, "same number"),
        (torch.arange(9.0), "positive", "support must be"),
    ],
)
def test_bad_draws(draws, support, words):
    with pytest.raises((ValueError, TypeError), match=words):
        tm.evidence_from_draws(named_target, draws, support)
