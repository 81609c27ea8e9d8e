"""Scrambled Sobol points in `estimate`."""

import math

import pytest
import torch
from torch import distributions as D

import torchmis as tm
from tests.support import SKEWED_LOG_Z, assert_right, double, skewed, small_pool
from torchmis.problems import running_example


@pytest.mark.parametrize(
    "estimator",
    [
        tm.BalanceHeuristic(),
        tm.BalanceHeuristic("fixed"),
        tm.BalanceHeuristic("stratified"),
        tm.RaoBlackwell(),
        tm.PowerHeuristic(),
        tm.ModifiedAIS(schedule=2, move=tm.RandomWalk(1, 0.1)),
    ],
    ids=str,
)
@pytest.mark.parametrize("size", [7, 128])
def test_it_is_unbiased_and_no_noisier(estimator, size):
    plain, sobol = (
        tm.estimate(skewed, small_pool(), estimator, size, 2000, 0, sobol=option)
        for option in (False, True)
    )
    assert_right(sobol, SKEWED_LOG_Z, plain.std_error * (1.1 if size < 100 else 0.85))


@pytest.mark.parametrize(
    "proposal",
    [
        D.Normal(double(0), 1.5),
        D.Normal(torch.zeros(1), 1.5),
        D.MultivariateNormal(torch.zeros(1), 2 * torch.eye(1)),
        running_example.proposal(300),
    ],
)
def test_every_form_of_gaussian_pool(proposal):
    result = tm.estimate(lambda x: -(x**2) / 2, proposal, None, 512, seed=0, sobol=True)
    assert_right(result, math.log(2 * math.pi) / 2, 0.004)


def test_the_error_bar_is_honest_with_eight_scrambles():
    runs = [tm.estimate(skewed, small_pool(), None, 64, 8, seed, sobol=True) for seed in range(100)]
    # Honest bars fail this once in 2,000 tries.
    assert sum(abs(run.log_z - SKEWED_LOG_Z) < 2 * run.std_error for run in runs) >= 87


@pytest.mark.parametrize(
    ("proposal", "estimator"),
    [(D.Laplace(0.0, 1.0), None), (small_pool().joint(), tm.GF2()), (small_pool(), tm.GF1())],
)
def test_what_cannot_use_it_is_refused(proposal, estimator):
    with pytest.raises(ValueError, match="sobol=True"):
        tm.estimate(skewed, proposal, estimator, sobol=True)
