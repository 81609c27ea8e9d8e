import math

import pytest
import torch
from torch import distributions as D

import torchmis as tm
from tests.support import (
    SKEWED_LOG_Z,
    SKEWED_MEAN,
    assert_right,
    double,
    skewed,
    small_pool,
    warns_of,
)
from torchmis.problems.bayesian import neal_log_target, neal_mixture, normal_log_density
from torchmis.problems.learning import narrow_log_target, wide_proposal

ALGORITHMS = [tm.ModifiedAIS, tm.AnnealedSMC, tm.StandardAIS]
PATHS = ["geometric", "semi-geometric"]
MOVES = {"walk": tm.RandomWalk(2), "mala": tm.MALA(2), "hmc": tm.HMC(1, 3)}
SCHEDULE = [0, 0.1, 0.45, 1]


def assert_unbiased(estimator, pool):
    result = tm.estimate(skewed, pool, estimator, 6, 16_000, seed=0)
    assert_right(result, SKEWED_LOG_Z, 0.008)
    assert result.expectation(lambda x: x).item() == pytest.approx(SKEWED_MEAN, abs=0.006)


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_unbiased_at_six_samples(algorithm, path, move, device):
    assert_unbiased(algorithm(None, SCHEDULE, path, MOVES[move]), small_pool(device))


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    "build",
    [
        lambda path: tm.StandardAIS(None, SCHEDULE, path, tm.CollapsedGibbs(2)),
        lambda path: tm.ModifiedAIS(tm.RaoBlackwell(), SCHEDULE, path, MOVES["walk"]),
        lambda path: tm.StandardAIS(tm.GF1(), SCHEDULE, path, MOVES["walk"]),
        lambda path: tm.ModifiedAIS(None, SCHEDULE, path, MOVES["walk"], move_labels=True),
        lambda path: tm.AnnealedSMC(tm.GF1(), SCHEDULE, path, MOVES["mala"], 1, move_labels=True),
    ],
)
def test_other_weightings_and_moves_are_unbiased(build, path, device):
    assert_unbiased(build(path), small_pool(device))


@pytest.mark.parametrize(
    "build",
    [
        lambda: tm.ModifiedAIS(None, SCHEDULE, move=MOVES["walk"], surrogate=1),
        lambda: tm.ModifiedAIS(tm.RaoBlackwell(), SCHEDULE, move=MOVES["hmc"], surrogate=2),
        lambda: tm.AnnealedSMC(None, SCHEDULE, move=MOVES["mala"], resample_below=1, surrogate=2),
        lambda: tm.AnnealedSMC(None, SCHEDULE, move=MOVES["walk"], move_labels=True, surrogate=1),
    ],
)
def test_a_surrogate_adds_no_bias(build, device):
    assert_unbiased(build(), small_pool(device))


@pytest.mark.parametrize("family", ["correlated", "gamma"])
def test_a_surrogate_suits_any_mixture(family):
    if family == "gamma":
        target, parts = D.Gamma(double(3), 2), D.Gamma(torch.linspace(1, 9, 50).double(), 1)
    else:
        shape = double([[1, 0.95], [0.95, 1]])
        target = D.MultivariateNormal(double([1, 1]), shape / 4)
        parts = D.MultivariateNormal(3 * target.sample((50,)), shape)
    pool = tm.Mixture(D.Categorical(torch.ones(50)), parts)
    exact, cheap = (
        tm.estimate(target.log_prob, pool, tm.ModifiedAIS(schedule=5, surrogate=size), 40, 100, 0)
        for size in (None, 4)
    )
    assert_right(cheap, 0, 2 * exact.std_error)


def test_what_a_surrogate_needs():
    with pytest.raises(ValueError, match="geometric"):
        tm.ModifiedAIS(path="semi-geometric", surrogate=4)
    with pytest.raises(ValueError, match="surrogate"):
        tm.AnnealedSMC(surrogate=0)
    with pytest.raises(TypeError, match="surrogate needs a Mixture"):
        tm.estimate(skewed, small_pool().joint(), tm.ModifiedAIS(tm.GF1(), surrogate=2))


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("algorithm", [tm.ModifiedAIS, tm.StandardAIS])
def test_moves_stay_inside_bounded_components(algorithm, move):
    pool = tm.Mixture(D.Categorical(torch.ones(2)), D.Beta(double([1, 2]), double([2, 1.5])))
    checked = D.Beta(double(2), double(5), validate_args=True)
    estimator = algorithm(None, SCHEDULE, move=MOVES[move])
    assert_right(tm.estimate(checked.log_prob, pool, estimator, 6, 4000, seed=0), 0, 0.01)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    "weighting", [tm.BalanceHeuristic(), tm.RaoBlackwell(), tm.GF1(), tm.GF2()]
)
def test_one_step_is_the_weighting(algorithm, path, weighting):
    estimators = (weighting, algorithm(weighting, 1, path))
    plain, annealed = (tm.estimate(skewed, small_pool(), e, 10, 8, seed=0) for e in estimators)
    torch.testing.assert_close(annealed.replicate_log_z, plain.replicate_log_z)


def test_a_target_far_from_the_proposal():
    def log_target(x):
        return normal_log_density(x, 0, 0) + normal_log_density(x, 10, 0)

    assert not tm.estimate(log_target, D.Normal(0.0, 1.0), seed=0).reliable
    result = tm.estimate(log_target, D.Normal(0.0, 1.0), tm.ModifiedAIS(), seed=0)
    assert_right(result, -26.265512, 0.03)
    assert result.reliable


@pytest.mark.parametrize("move", [tm.RandomWalk(), tm.MALA(3)])
def test_scales_far_apart_need_no_help(move):
    scales = double([1e-3, 1e3])
    estimator = tm.ModifiedAIS(schedule=tm.AdaptiveSchedule(16), move=move)
    target, proposal = (
        D.Independent(D.Normal(0, scales), 1),
        D.Normal(0, double([0.1, 2e3])),
    )
    result = tm.estimate(target.log_prob, proposal, estimator, 200, 16, seed=0)
    assert_right(result, 0, 0.15)
    assert result.trace["acceptance"][:-1].min() > 0.15


def test_spins():
    def chain(x):
        spins = 2 * x - 1
        return (spins[:, 1:] * spins[:, :-1]).sum(1)

    result = tm.estimate(chain, D.Bernoulli(torch.full((16,), 0.5)), tm.AnnealedSMC(), 200, 16, 0)
    assert_right(result, math.log(2) + 15 * math.log(2 * math.cosh(1)), 0.05)


def test_simplex():
    proposal, counts = D.Dirichlet(double([1, 1, 1])), double([5, 3, 2])
    estimator = tm.ModifiedAIS(schedule=6, move=tm.MALA(2))
    result = tm.estimate(lambda p: p.log() @ counts + math.log(2), proposal, estimator, seed=0)
    assert_right(result, -12.021669, 0.01)


def test_adaptive_schedule_finds_the_ideal_one():
    """Between normals, the precisions should be in geometric progression."""
    estimator = tm.ModifiedAIS(schedule=tm.AdaptiveSchedule(8), move=tm.MALA(3))
    tm.estimate(narrow_log_target, wide_proposal(), estimator, 100, 1, seed=0)
    ideal = (400 ** (torch.arange(1, 9) / 8) - 1) / 399
    assert (estimator.schedule.temperatures()[1:] / ideal).log().abs().max() < 0.3


def test_the_target_is_evaluated_once_for_each_proposed_point():
    estimator = tm.ModifiedAIS(None, 5, "semi-geometric", tm.HMC(2, 3, 0.1))
    few, many = (tm.estimate(skewed, small_pool(), estimator, 10, r, 0).num_calls for r in (4, 8))
    assert many - few == 4 * 10 * (1 + 4 * 2 * 3)


@pytest.mark.parametrize("step_size", [1e4, 1e-7])
def test_moves_that_do_not_move_are_reported(step_size):
    estimator = tm.ModifiedAIS(schedule=4, move=tm.RandomWalk(2, step_size))
    result = tm.estimate(skewed, small_pool(), estimator, 100, 4, seed=0)
    assert warns_of(result, "do not move")
    assert result.trace["ess"].shape == result.trace["acceptance"].shape == (4,)


@pytest.mark.parametrize(
    "target",
    [
        lambda x: -x.detach().square(),
        lambda x: torch.from_numpy(-(x.numpy() ** 2)),
        tm.BlackBox(lambda x: -(x**2)),
    ],
)
def test_gradient_moves_need_gradients(target):
    with pytest.raises(ValueError, match="RandomWalk"):
        tm.estimate(target, small_pool(), tm.ModifiedAIS(move=tm.MALA(1)))


@pytest.mark.parametrize(
    "schedule", [0, 2.5, [0, 0.5], [0.1, 1], [0, 0.6, 0.4, 1], [0, math.nan, 1], "x"]
)
def test_bad_schedules(schedule):
    with pytest.raises((ValueError, TypeError), match="schedule"):
        tm.ModifiedAIS(schedule=schedule)


@pytest.mark.slow
def test_neals_mixture():
    estimator = tm.AnnealedSMC(schedule=tm.AdaptiveSchedule(50))
    result = tm.estimate(neal_log_target, neal_mixture().prior, estimator, 2000, 48, seed=0)
    assert result.std_error < 0.1
    assert abs(result.log_z + 7.2033) < 3 * result.std_error
