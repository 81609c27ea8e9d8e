"""Started from exact draws, every move must end with exact draws."""

import pytest
import torch
from scipy import stats
from torch.distributions import constraints

import torchmis as tm
from tests.support import double, skewed, small_pool
from torchmis.annealing.densities import JointDensity, ParticleDensity
from torchmis.annealing.gibbs import move_labels
from torchmis.annealing.metric import Metric
from torchmis.annealing.path import Path
from torchmis.proposals.draws import Draws

SIZE, ONE, TARGET = 20_000, double(1), stats.beta(2, 5)
POOL = small_pool().pool


def path_at(labels, x, move):
    draws = Draws.of(POOL, labels, x)
    return Path(skewed, draws, tm.BalanceHeuristic(), "geometric", move.needs_gradient)


def exact_draws(*shape):
    return torch.distributions.Beta(double(2), double(5)).sample(shape)


def assert_follows(x, law):
    assert stats.kstest(x.flatten(), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize("move", [tm.RandomWalk(5, 0.3), tm.MALA(5, 0.25), tm.HMC(3, 4, 0.12)])
@torch.no_grad()
def test_particle_moves(move):
    start = exact_draws(SIZE, 1)
    path = path_at(torch.zeros(SIZE, 1, dtype=torch.long), start, move)
    metric = Metric(move.step_size, constraints.real)
    moved = move.run(ParticleDensity(path, ONE), path.start(ONE), metric, move.steps).particles.x
    assert (moved != start).double().mean() > 0.7
    assert_follows(moved, TARGET)


@pytest.mark.parametrize(
    "move", [tm.RandomWalk(5, 0.2), tm.MALA(5, 0.15), tm.HMC(3, 4, 0.1), tm.CollapsedGibbs(3)]
)
@torch.no_grad()
def test_joint_moves(move):
    """With one label, the joint target holds one point from π̃ among points from the component."""
    labels = torch.zeros(SIZE, 3, dtype=torch.long)
    start = POOL.components.sample(labels).scatter(
        1, torch.randint(3, (SIZE, 1)), exact_draws(SIZE, 1)
    )
    path = path_at(labels, start, move)
    metric = Metric(move.step_size or 1.0, constraints.real)
    moved = move.run(JointDensity(path, ONE), path.start(ONE), metric, move.steps).particles.x
    assert (moved != start).double().mean() > 0.7
    marginal = stats.kstest(
        moved[:, 0], lambda x: (TARGET.cdf(x) + 2 * stats.norm(0.1, 0.3).cdf(x)) / 3
    )
    assert marginal.pvalue > 1e-4


@torch.no_grad()
def test_label_move_draws_from_the_conditional():
    labels, x = torch.tensor([0, 0, 2]).repeat(SIZE, 1), torch.full((SIZE, 3), 0.5).double()
    path = path_at(labels, x, tm.RandomWalk())
    share = move_labels(ParticleDensity(path, ONE), path.start(ONE)).slots.double().mean()
    odds = stats.norm(0.7, 0.5).pdf(0.5) / (2 * stats.norm(0.1, 0.3).pdf(0.5))
    assert abs(share - odds / (1 + odds)) < 4 * 0.5 / (3 * SIZE) ** 0.5
