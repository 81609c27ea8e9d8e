import math

import arviz
import numpy as np
import pytest
import torch
from torch.distributions import Dirichlet, Gamma, constraints

import torchmis as tm
from tests.support import assert_right, double, warns_of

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


def matrix_target(p):
    return -p["W"].square().sum((1, 2)) / 2


@pytest.mark.parametrize(
    ("shape", "layout"),
    [((2000,), None), ((4, 500), None), ((500, 4), "draw,chain"), ((100, 20), "chain,draw")],
)
def test_draws_of_a_matrix(shape, layout):
    result = tm.evidence_from_draws(
        matrix_target, {"W": torch.randn(*shape, 3, 2)}, seed=0, layout=layout
    )
    assert_right(result, 3 * math.log(2 * math.pi), 0.01)
    assert result.reliable


def test_draws_that_look_like_walkers_get_a_warning():
    draws, target = (
        {"a": torch.randn(400, 8)},
        lambda p: -p["a"].square().reshape(len(p["a"]), -1).sum(1) / 2,
    )
    assert warns_of(tm.evidence_from_draws(target, draws, seed=0), 'layout="draw,chain"')
    assert not tm.evidence_from_draws(target, draws, seed=0, layout="draw").warnings


@pytest.mark.parametrize(
    "derive",
    [
        lambda a, b: 0 * a + 2,
        lambda a, b: a - 3 * b,
        lambda a, b: a * b + 1,
        lambda a, b: b.exp(),
    ],
)
def test_constant_and_derived_columns_are_named(derive):
    draws = dict(zip("ab", torch.randn(2, 1000).double(), strict=True))
    draws["extra"] = derive(*draws.values())

    def target(p):
        return -(p["a"] ** 2 + p["b"] ** 2) / 2

    with pytest.raises(ValueError, match=r"'extra'.*variables="):
        tm.evidence_from_draws(target, draws)
    result = tm.evidence_from_draws(target, draws, seed=0, variables=["a", "b"])
    assert_right(result, math.log(2 * math.pi), 0.01)
