"""`DiscreteGibbs` and pools of products, against enumeration."""

import itertools
import math

import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchmis as tm
from tests.support import assert_identical, assert_right
from torchmis.annealing.densities import JointDensity, ParticleDensity
from torchmis.annealing.discrete import Flips, Redraws
from torchmis.annealing.jumps import RedrawsAndJumps
from torchmis.annealing.metric import Metric
from torchmis.estimators.base import Task
from torchmis.problems.discrete import BoltzmannMachine, Ising, coins
from torchmis.training.objectives import loss_of

BITS = torch.tensor(list(itertools.product([0.0, 1.0], repeat=5)))
NUMBERS = torch.tensor(list(itertools.product(range(3), repeat=3)))
ROWS = torch.nn.functional.one_hot(NUMBERS).float()
CHANCES = torch.tensor([[0.2, 0.3, 0.5], [0.4, 0.4, 0.2], [0.3, 0.3, 0.4]])
COINS, ONE = D.Bernoulli(torch.linspace(0.3, 0.6, 5)), torch.ones((), dtype=torch.float64)


def chain(x):
    return 1.3 * (x[:, 1:] * x[:, :-1]).sum(1) - 0.7 * x.sum(1) + x[:, 0]


def colours(x):
    return 1.2 * (x[:, 1:] * x[:, :-1]).sum((1, 2)) + 0.8 * x[:, 0, 0]


CASES = {  # the target, the start, all states, and the move that suits it
    "sparse": (chain, COINS, BITS, Redraws),
    "curved": (lambda x: chain(x) + (0.5 * x.sum(1)).sin(), COINS, BITS, Redraws),
    "constrained": (
        lambda x: chain(x).where(x[:, 1] * x[:, 3] == 0, -math.inf),
        COINS,
        BITS,
        Redraws,
    ),
    "no gradient": (lambda x: chain(x.detach()), COINS, BITS, Flips),
    "misleading": (lambda x: chain(x + torch.sin(math.tau * x)), COINS, BITS, Flips),
    "one-hot": (colours, D.OneHotCategorical(CHANCES), ROWS, Redraws),
    "numbers": (lambda x: colours(torch.eye(3)[x]), D.Categorical(CHANCES), NUMBERS, Flips),
}


def task_of(target, start, size):
    pool = tm.proposals.convert.as_proposal(start)
    return Task(lambda x: target(x.flatten(0, 1)).view(x.shape[:2]).double(), pool, size)


def assert_follows(x, states, chances):
    counts = (x.flatten(1)[:, None] == states.flatten(1)).all(2).sum(0).double()
    assert counts[chances == 0].sum() == 0
    expected = chances[chances > 0].double()
    assert stats.chisquare(counts[chances > 0], expected / expected.sum() * len(x)).pvalue > 1e-4


@pytest.mark.parametrize("jumps", [False, True])
@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_exact_draws_stay_exact(name, jumps):
    target, start, states, kind = CASES[name]
    torch.manual_seed(0)
    task, estimator = task_of(target, start, 20_000), tm.ModifiedAIS()
    plan = estimator.untuned(task)
    assert type(plan.move) is kind
    move = plan.move
    if jumps and kind is Redraws:
        move = RedrawsAndJumps(move, task.target, states[[1, -6]])
    chances, path = target(states).softmax(0), estimator.draw_path(task, 1, plan)
    first = states[chances.multinomial(20_000, True)][None]
    metric = Metric(0.7 if kind is Redraws else 0.2, start.support)
    moved = move.run(ParticleDensity(path, ONE), path.start(ONE, first), metric, 7).particles.x
    assert (moved != first).flatten(2).any(2).double().mean() > 0.5
    assert_follows(moved[0], states, chances)


@pytest.mark.parametrize("name", ["sparse", "numbers"])
@torch.no_grad()
def test_joint_moves(name):
    """The joint target holds one point of the target among points of the start."""
    target, start, states, _ = CASES[name]
    torch.manual_seed(0)
    task, estimator = task_of(target, start, 2), tm.StandardAIS()
    plan, chances = estimator.untuned(task), target(states).softmax(0)
    path = estimator.draw_path(task, 20_000, plan)
    first = path.draws.x.clone()
    first[torch.arange(20_000), torch.randint(2, (20_000,))] = states[
        chances.multinomial(20_000, True)
    ]
    moved = plan.move.run(
        JointDensity(path, ONE), path.start(ONE, first), Metric(0.3, start.support), 7
    )
    assert_follows(moved.particles.x[:, 0], states, chances + start.log_prob(states).sum(1).exp())


@pytest.mark.parametrize("name", CASES)
def test_unbiased_with_few_samples(name):
    target, start, states, _ = CASES[name]
    result = tm.estimate(
        target, start, tm.AnnealedSMC(None, 3, move=tm.DiscreteGibbs(2)), 3, 20_000, 0
    )
    assert_right(result, float(target(states).logsumexp(0)), 0.01)


def pool_of_products():
    centres = 0.2 + 0.6 * BITS[[3, 12, 21, 30]]
    return tm.Mixture(D.Categorical(torch.arange(1.0, 5)), D.Independent(D.Bernoulli(centres), 1))


ESTIMATORS = {
    "modified": lambda: tm.ModifiedAIS(schedule=3, move_labels=True),
    "semi-geometric": lambda: tm.ModifiedAIS(tm.RaoBlackwell(), 3, "semi-geometric"),
    "smc": lambda: tm.AnnealedSMC(schedule=tm.AdaptiveSchedule(3)),
    "standard": lambda: tm.StandardAIS(schedule=3),
    "surrogate": lambda: tm.ModifiedAIS(schedule=3, surrogate=2),
    "joint": lambda: tm.ModifiedAIS(tm.GF1(), 3),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_it_is_the_default_of_every_annealed_estimator(name):
    pool = pool_of_products().joint() if name == "joint" else pool_of_products()
    estimator = ESTIMATORS[name]()
    assert type(estimator.prepare(task_of(chain, pool, 4)).move) is Redraws
    assert_right(
        tm.estimate(chain, pool, estimator, 4, 3000, 0), float(chain(BITS).logsumexp(0)), 0.03
    )


@pytest.mark.parametrize("name", ["sparse", "one-hot", "no gradient"])
def test_no_tensor_is_made_off_the_inputs_device(name, as_on_a_gpu):
    target, start, *_ = CASES[name]
    expected = tm.estimate(target, start, tm.AnnealedSMC(schedule=3), 4, 4, 0)
    estimator = tm.AnnealedSMC(schedule=3)
    with torch.device("meta"):
        assert_identical(tm.estimate(target, start, estimator, 4, 4, 0), expected)


def test_a_lattice_is_swept_in_two_steps_that_are_always_accepted():
    task = task_of(Ising(6), coins(6, 6), 8)
    assert tm.DiscreteGibbs().for_task(task).graph.colours.sum(1).tolist() == [18, 18]
    result = tm.estimate(Ising(6), coins(6, 6), tm.ModifiedAIS(schedule=4), 8, 4, 0)
    assert result.trace["acceptance"][:-1].min() > 0.999
    dense = task_of(BoltzmannMachine(20, 4), coins(20), 8)
    assert len(tm.DiscreteGibbs().for_task(dense).graph.colours) == 1


def test_other_points_are_refused():
    with pytest.raises(ValueError, match="DiscreteGibbs needs Bernoulli"):
        tm.estimate(lambda x: -x, D.Poisson(2.0), tm.ModifiedAIS(move=tm.DiscreteGibbs()))


@pytest.mark.parametrize(
    ("family", "states"),
    [(D.Bernoulli, BITS[::4, :3]), (D.Categorical, NUMBERS), (D.OneHotCategorical, ROWS)],
)
def test_a_pool_of_products_has_torchs_density_with_exact_zeros(family, states):
    torch.manual_seed(0)
    chances = torch.rand((7, 3) if family is D.Bernoulli else (7, 3, 3), dtype=torch.float64)
    chances[:, 0, ...] = 0 if family is D.Bernoulli else torch.tensor([0.5, 0, 0.5])
    laws, labels = D.Independent(family(chances), 1), D.Categorical(torch.rand(7).double())
    states = states.double() if states.is_floating_point() else states
    expected = D.MixtureSameFamily(labels, laws).log_prob(states)
    expected = expected.where(expected > -30, -math.inf)
    assert expected.isneginf().any()
    torch.testing.assert_close(tm.Mixture(labels, laws).log_prob(states), expected)
    assert tm.Mixture(labels, laws).log_prob(states + 3).isneginf().all()


def test_the_gradient_for_a_schedule_agrees_with_differences():
    schedule = tm.LearnedSchedule(2)
    estimator = tm.ModifiedAIS(schedule=schedule, move=tm.DiscreteGibbs(2))
    torch.manual_seed(0)
    task = task_of(lambda x: 3 * x.sum(1), coins(1), 100_000)
    plan = estimator.prepare(task)

    def loss(shift=0.0):
        schedule.log_gaps.data += shift
        return loss_of("kl", estimator(task, 4, estimator.refresh(task, plan)))

    found = torch.autograd.grad(loss(), schedule.log_gaps)[0].item()
    with torch.no_grad():
        expected = float(loss(0.2) - loss(-0.4)) / 0.4
    assert found == pytest.approx(expected, abs=4 * 1.5 * math.sqrt(2 / 400_000) / 0.4)
