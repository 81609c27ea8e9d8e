"""The weights against plain NumPy, and the variances against enumeration."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Categorical, Uniform

import torchmis as tm
from tests.support import ALPHA, MEANS, SCALES, double, skewed, small_pool, warns_of
from torchmis.estimators.base import Task

GRID = np.linspace(0, 1, 2001)[1:-1]
TARGET = stats.beta(2, 5).pdf(GRID) / 2000  # the mass in each cell
DENSITIES = stats.norm(np.c_[MEANS], np.c_[SCALES]).pdf(GRID)


def plain_weights(name, x, labels):
    size, alpha, rows = len(x), np.array(ALPHA), np.arange(len(x))
    counts, target = np.bincount(labels, minlength=3), skewed(torch.tensor(x)).exp().numpy()
    q = stats.norm(MEANS, SCALES).pdf(x[:, None])
    joint, scores = alpha * q, counts * q
    own, rho = joint[rows, labels], (1 / 3 - 1 + counts[labels]) / size
    precision = 1 / ((target**2 / own)[:, None] / joint).sum(0)
    omega = {
        "power": scores**2,
        "cutoff": scores * (scores >= 0.5 * scores.max(1, keepdims=True)),
        "maximum": scores == scores.max(1, keepdims=True),
    }.get(name, scores)
    return {
        "gf1": target * rho / own / size,
        "gf2": target * rho / (counts * joint).sum(1),
        "all": target / own / size * precision[labels] / precision.sum(),
        "sampled": target / own / size * precision[labels] / precision[counts > 0].sum(),
        "rao-blackwell": target / joint.sum(1) / size,
    }.get(name, target * omega[rows, labels] / omega.sum(1) / scores[rows, labels])


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("balance", tm.BalanceHeuristic()),
        ("power", tm.PowerHeuristic()),
        ("cutoff", tm.CutoffHeuristic(0.5)),
        ("maximum", tm.MaximumHeuristic()),
        ("rao-blackwell", tm.RaoBlackwell()),
        ("gf1", tm.GF1()),
        ("gf2", tm.GF2()),
        ("all", tm.Combined("all")),
        ("sampled", tm.Combined("sampled")),
    ],
)
def test_weights_match_plain_numpy(name, estimator):
    task = Task(skewed, small_pool(), 7)
    weighted = estimator(task, 12, estimator.prepare(task))
    labels = weighted.draws.labels.gather(1, weighted.draws.slots)
    for x, own, log_weights in zip(weighted.x, labels, weighted.log_weights, strict=True):
        expected = plain_weights(name, x.numpy(), own.numpy())
        np.testing.assert_allclose(log_weights.exp(), expected, rtol=1e-9)


def exact_variances(size):
    """Of Ẑ/Z, for the balance heuristic by enumerating all counts, and for Rao-Blackwell."""
    balance = 0
    for counts in itertools.product(range(size + 1), repeat=2):
        if sum(counts) <= size:
            counts = np.array([*counts, size - sum(counts)])
            total = counts @ DENSITIES
            shares = (DENSITIES / total) @ TARGET
            conditional = TARGET @ (2000 * TARGET / total) - counts @ shares**2
            balance += stats.multinomial(size, ALPHA).pmf(counts) * conditional
    return balance, (TARGET @ (2000 * TARGET / (ALPHA @ DENSITIES)) - 1) / size


def test_variances_match_enumeration():
    for estimator, exact in zip((None, tm.RaoBlackwell()), exact_variances(4), strict=True):
        result = tm.estimate(skewed, small_pool(), estimator, 4, 200_000, seed=0)
        squares = (result.replicate_log_z.exp() / 0.1 - 1).square()
        assert abs(squares.mean() - exact) < 4 * squares.std() / math.sqrt(len(squares))
        assert result.std_error == pytest.approx(math.sqrt(exact / 200_000), rel=0.02)


def test_the_orders_of_the_first_theorem():
    """−C/N ≤ Var(BH) − Var(RB) ≤ C/N². The gain is of order 1/N, and what is left of order 1/N²."""
    gain = ALPHA @ ((DENSITIES / (ALPHA @ DENSITIES)) @ TARGET) ** 2 - 1
    rests = [size**2 * (np.subtract(*exact_variances(size)) + gain / size) for size in (16, 32, 64)]
    assert gain > 0
    assert max(rests) < 1.2 * min(rests)
    # On the same draws the library's two estimators differ by little, so the gain shows.
    size, first, second = 32, tm.BalanceHeuristic(), tm.RaoBlackwell()
    balance, whole = (
        (tm.estimate(skewed, small_pool(), e, size, 100_000, 0).replicate_log_z.exp() / 0.1 - 1)
        ** 2
        for e in (first, second)
    )
    error = float((balance - whole).std()) / math.sqrt(len(whole))
    assert 8 * error < gain / size
    assert abs((balance - whole).mean() - (rests[1] / size**2 - gain / size)) < 4 * error


def test_fixed_counts_use_the_largest_remainder():
    labels = tm.BalanceHeuristic("fixed").prepare(Task(skewed, small_pool(), 7))
    assert labels.bincount().tolist() == [4, 2, 1]


@pytest.mark.parametrize(
    "counts", [[0, 0, 0], [3, -1, 4], [2.5, 2.5, 1], [3, 3], [1, 1, 1], "some"]
)
def test_bad_counts(counts):
    with pytest.raises(ValueError, match="counts"):
        tm.estimate(skewed, small_pool(), tm.BalanceHeuristic(counts), 6)


def test_sampled_components_that_miss_the_support_are_reported():
    pool = tm.Mixture(Categorical(double([0.95, 0.05])), Uniform(double([0, 1]), double([1, 2])))
    low, right = (
        tm.estimate(lambda x: -x, pool, e, 10, 3000, 0) for e in (None, tm.RaoBlackwell())
    )
    assert not low.reliable
    assert warns_of(low, "biased low")
    assert abs(right.log_z + 0.145413) < 4 * right.std_error


def test_a_wrong_beta_or_rho_is_reported():
    def zeros(x, labels):
        return torch.zeros_like(labels, dtype=torch.float64)

    for estimator in (tm.AuxiliaryLabel(zeros), tm.GeneralFramework(zeros, zeros)):
        assert not tm.estimate(skewed, small_pool(), estimator, seed=0).reliable
