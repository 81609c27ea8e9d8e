"""The gradient estimator against finite differences of the objective, on common random numbers."""

import math

import pytest
import torch

import torchmis as tm
from tests.support import double
from torchmis.estimators.base import Task
from torchmis.problems.bayesian import normal_log_density
from torchmis.proposals.convert import as_proposal
from torchmis.training.objectives import loss_of

BATCHES = 12


def target(x):
    values = normal_log_density(x, 0.5, math.log(0.4))
    return values.sum(2) if x.ndim == 3 else values


def means():
    pool = tm.LearnableMixture(double([-1, 1.5]), 1.2)
    return pool, tm.BalanceHeuristic(), pool.means


def logits():
    pool = tm.LearnableMixture(double([-1, 0.7]), 1.2, learn=("logits",))
    return pool, tm.BalanceHeuristic(), pool.logits


def covariance(rank=None):
    pool = tm.LearnableMixture(double([[-1, 0], [1, 1]]), 0.8, learn="covariance", rank=rank)
    pool.loadings.data.fill_(0.5)
    return pool, tm.BalanceHeuristic(), pool.loadings if rank else pool.log_scale


def step_sizes():
    estimator = tm.ModifiedAIS(schedule=2, move=tm.RandomWalk(2, 0.3, learn=True))
    return tm.LearnableMixture(double([0]), 2.0, learn=()), estimator, estimator.move.log_factors


def temperatures(move, algorithm=tm.ModifiedAIS):
    estimator = algorithm(schedule=tm.LearnedSchedule(2), move=move)
    return tm.LearnableMixture(double([0]), 2.0, learn=()), estimator, estimator.schedule.log_gaps


@pytest.mark.parametrize(
    ("build", "objective"),
    [
        (means, "log_weights"),
        (means, "chi_square"),
        (logits, "log_weights"),
        (logits, "chi_square"),
        (logits, "log_z"),
        (logits, "kl"),
        (covariance, "kl"),
        (lambda: covariance(rank=1), "kl"),
        (step_sizes, "kl"),
        (lambda: temperatures(tm.RandomWalk(2, 1.0)), "log_weights"),
        (lambda: temperatures(tm.RandomWalk(2, 1.0)), "log_z"),
        (lambda: temperatures(tm.MALA(2, 0.6)), "log_weights"),
        (lambda: temperatures(tm.CollapsedGibbs(1), tm.StandardAIS), "log_weights"),
    ],
)
def test_gradients_match_finite_differences(build, objective):
    pool, estimator, parameter = build()

    def loss(seed, shift):
        torch.manual_seed(seed)
        parameter.data[0] += shift
        task = Task(target, as_proposal(pool), 4)
        value = loss_of(objective, estimator(task, 10_000, estimator.prepare(task)))
        slope = torch.autograd.grad(value, parameter)[0][0]
        parameter.data[0] -= shift
        return value.item(), slope.item()

    slopes = double([loss(seed, 0)[1] for seed in range(BATCHES)])
    differences = double([(loss(s, 0.1)[0] - loss(s, -0.1)[0]) / 0.2 for s in range(BATCHES)])
    error = math.hypot(slopes.std(), differences.std()) / math.sqrt(BATCHES)
    assert abs(differences.mean()) > 8 * error
    # A central difference over ±0.1 is itself off by a share of order 0.1².
    assert abs(slopes.mean() - differences.mean()) < 4 * error + 0.01 * abs(differences.mean())


def test_learned_temperatures_always_rise_and_can_be_tiny():
    schedule = tm.LearnedSchedule(8)
    for values in (torch.full((7,), 1e3), torch.full((7,), -1e3), 30 * torch.randn(7)):
        schedule.log_gaps.data = values.double()
        found = schedule.temperatures()
        assert (found[0], found[-1]) == (0, 1)
        assert (found.diff() > 0).all()
    schedule.log_gaps.data.fill_(1.5)
    assert schedule.temperatures()[1] < 1e-10


def test_the_backward_pass_stores_no_pairs():
    def stored(size):
        pool, total = tm.LearnableMixture(torch.randn(size).double(), 1.0), []
        task, estimator = (
            Task(target, pool(), 200),
            tm.ModifiedAIS(schedule=3, move=tm.MALA(1, 0.3)),
        )
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: total.append(t.numel()) or t, lambda t: t
        ):
            estimator(task, 2, estimator.prepare(task))
        return sum(total)

    assert stored(10_000) < 2 * stored(2)
