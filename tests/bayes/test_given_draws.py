"""`evidence(..., draws=)`: the user's own posterior draws as a start."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchmis as tm
from tests.support import assert_right
from torchmis.priors.ordered import Ordered
from torchmis.priors.read import read_prior

SPIKE, WIDTH = torch.tensor([0.3, -0.8, 1.1], dtype=torch.float64), 1e-3
PRIOR = D.Normal(torch.zeros(3, dtype=torch.float64), 1)
LOG_Z = math.log1p(math.exp(PRIOR.log_prob(SPIKE).sum() + 5))


def with_a_spike(x):
    """Nothing leads to it, so only the draws can show it."""
    return torch.nn.functional.softplus(5 + D.Normal(SPIKE, WIDTH).log_prob(x).sum(1))


def draws(*leading):
    return SPIKE.numpy() + WIDTH * np.random.default_rng(0).standard_normal((*leading, 3))


@pytest.mark.parametrize(
    "given",
    [draws(200), torch.tensor(draws(4, 50)), pd.DataFrame(draws(200), columns=list("abc"))],
    ids=["array", "chains", "frame"],
)
def test_they_show_a_mode_and_the_others_are_still_found(given):
    result = tm.evidence(with_a_spike, PRIOR, 0.02, seed=0, draws=given)
    assert result.reliable
    assert_right(result, LOG_Z, 0.02)


def test_by_name_with_other_quantities_beside():
    x, prior = draws(2, 100), {"a": stats.norm(), "b": D.Normal(torch.zeros(2).double(), 1)}
    result = tm.evidence(
        lambda p: with_a_spike(torch.cat([p["a"][:, None], p["b"]], 1)),
        prior,
        0.02,
        seed=0,
        draws={"b": x[..., 1:], "derived": x.sum(2), "a": x[..., 0]},
    )
    assert_right(result, LOG_Z, 0.02)


def test_every_kind_of_prior_takes_its_own_values_back():
    one = torch.ones(3, dtype=torch.float64)
    prior = {
        "scale": D.HalfCauchy(one[0]),
        "constant": 2.0,
        "effects": lambda p: D.Normal(0 * one, p["scale"][:, None]),
        "joint": D.MultivariateNormal(one, torch.eye(3).double() + 1),
        "shares": D.Dirichlet(one),
        "chance": D.Beta(2 * one, 1),
        "variance": D.InverseGamma(3 * one, 1),
        "factor": D.LKJCholesky(3, one[0]),
        "box": D.Uniform(-one, 1),
        "skewed": stats.skewnorm(3),
        "count": D.Poisson(4 * one),
        "cuts": Ordered(D.Normal(0 * one, 1)),
    }
    torch.manual_seed(0)
    space = read_prior(prior)
    values = space.decode(space.sample(20))[0]
    torch.testing.assert_close(space.decode(space.encode(values))[0], values, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("prior", "given", "words"),
    [
        (PRIOR, draws(10)[:, :2], r"shape \[S, 3\]"),
        (PRIOR, draws(10) * math.nan, "finite"),
        ({"a": PRIOR}, {"b": draws(10)}, r"lacks the parameters \['a'\]"),
        ({"a": D.Exponential(torch.ones(3))}, {"a": draws(10)}, "values that its prior allows"),
        (tm.UnitCube(lambda u: u, 3), draws(10), "UnitCube"),
    ],
)
def test_draws_that_do_not_suit_the_model_are_refused_before_any_call(prior, given, words):
    with pytest.raises(ValueError, match=words):
        tm.evidence(lambda _: pytest.fail("it was called"), prior, draws=given)
