"""Choosing and sizing the estimator that runs on the pool."""

import itertools
import math
from typing import Any

import torch

from torchmis.adaptive.proposal import FittedPool
from torchmis.adaptive.reach import fewest_draws
from torchmis.adaptive.trial import Trial, draw
from torchmis.annealing.modified import AnnealedSMC
from torchmis.annealing.moves import HMC, Move, RandomWalk
from torchmis.densities.chains import sweep_cost, wander
from torchmis.estimators.balance import BalanceHeuristic
from torchmis.estimators.base import Estimator, Task, Weighted
from torchmis.model.model import Model, Points
from torchmis.ops.floats import capped_exp
from torchmis.ops.logspace import zero_if_undefined
from torchmis.ops.sobol import scrambled_sobol
from torchmis.proposals.draws import Draws
from torchmis.running.account import LimitReachedError
from torchmis.running.sequential import Design
from torchmis.settings import CHECKED_ESS

_REPLICATES = 24  # whose scatter gives an error bar to 15%
_SMALLEST_REPLICATE, _LARGEST_REPLICATE = 32, 4096  # for Sobol points to pay, and to fit a block
_GROWTH = 2  # of the replicates in one round at most, since one heavy weight overstates the need
_FULL_BATCH = 4096  # points, below which a round is not cut into blocks
_MAX_VARIANCE, _HOPELESS = 100, 1e6  # of a weight: the most to plan draws for, and temperatures
# Below the first, a better fit beats annealing. Above the second, a sample badly underestimates
# the variance of a weight.
_FEW_DIMENSIONS, _MANY_DIMENSIONS = 20, 80
_ANNEALED_SAMPLES, _TUNED_CHAINS, _TUNING_SWEEPS = 20, 32, 8  # the first in each replicate
_MIN_STEPS, _MAX_STEPS = 8, 400  # temperatures
_CROWDING = 1.5  # a power that puts more of them at the start, where the weights spread most
_FEWEST_CALLS, _OVERHEAD = 3, 4  # of a move, and the moves that a unit of the path's length costs


class SobolRaoBlackwell(Estimator):
    """`RaoBlackwell` on scrambled Sobol points: the whole pool weighs each (Owen and Zhou 2000)."""

    def __init__(self, pool: FittedPool) -> None:
        super().__init__()
        self.pool = pool
        # A black box may have workers to fill. Otherwise small blocks serve a checkpoint better.
        self.fewest_points = 0 if pool.model.journal.run.function.box is None else _FULL_BATCH

    def forward(self, task: Task, replicates: int, plan: Any) -> Weighted:
        pool, size = self.pool, task.num_samples
        x, labels = pool.spread_over(
            scrambled_sobol(replicates, size, pool.model.dim + 1, pool.device)
        )
        points, samples, log_target = pool.model.weigh(x.flatten(0, 1))
        log_weights = zero_if_undefined(pool.log_weights(points) - math.log(size))
        x, log_weights = samples.view(replicates, size, -1), log_weights.view(replicates, size)
        draws = Draws.of(task.proposal.pool, labels, x)
        return Weighted(draws, x, log_weights, log_target=log_target.view_as(log_weights))


def plain_draws(pool: FittedPool, max_calls: int) -> int:
    """For a first round: about half the draws that independent ones would need."""
    model, proposal = pool.model, pool.proposal
    variance = min(proposal.variance, _MAX_VARIANCE)
    needed = variance / model.tolerance**2 / 2
    draws = max(_REPLICATES * _SMALLEST_REPLICATE, CHECKED_ESS * (1 + variance), needed)
    return max(2, int(min(max(draws, fewest_draws(model)), max_calls)))


def plain_design(pool: FittedPool, draws: int, name: str) -> Design:
    """Importance sampling. Replicates keep their size if the run resumes with another budget."""
    model = pool.model
    fitting = min(_LARGEST_REPLICATE, model.capacity(4 * model.width), max(1, draws // _REPLICATES))
    largest = model.journal.run.checkpoint.once(f"{name}, replicate", lambda: fitting)
    size = 1 << (largest.bit_length() - 1)  # Sobol points are balanced in powers of two
    task = Task(model.target, pool.mixture(), size, sobol=True)
    return Design(task, SobolRaoBlackwell(pool), None, draws // size, size, _GROWTH)


def annealing_steps(pool: FittedPool, max_calls: int) -> int:
    """The temperatures that annealing needs, or 0 if plain weights should take fewer calls."""
    model, proposal, cost = pool.model, pool.proposal, _move_cost(pool.model)
    if not proposal.suits_annealing or not _FEW_DIMENSIONS < model.dim == model.width:
        return 0
    # The variance of the log-weights is the squared length of the path.
    length = max(proposal.spread**2, math.log1p(min(proposal.variance, _HOPELESS)))
    plain = max(proposal.variance, capped_exp(length) if model.dim > _MANY_DIMENSIONS else 0)
    affordable = max_calls / (_TUNED_CHAINS + _REPLICATES * _ANNEALED_SAMPLES) / cost
    steps = int(min(max(2 * length, _MIN_STEPS), _MAX_STEPS, affordable - _TUNING_SWEEPS))
    return 0 if steps < _MIN_STEPS or plain < _OVERHEAD * length * cost else steps


def tuned_step(pool: FittedPool) -> float | None:
    """The size of step that suits the posterior, from a few short chains."""
    assert pool.proposal.mixture is not None
    try:
        trial = Trial.of(pool, draw(pool, _TUNED_CHAINS), _TUNED_CHAINS)
        if not len(trial.points.x):
            return None
        starts = trial.sample.resampled(_TUNED_CHAINS)
        walk = wander(
            pool.model, pool.proposal.mixture, Points(*(at[starts] for at in trial.points))
        )
        return next(itertools.islice(walk, _TUNING_SWEEPS - 1, None)).step_size
    except LimitReachedError:
        return None


def annealed_design(pool: FittedPool, steps: int, step_size: float) -> Design:
    """`AnnealedSMC` from the one Gaussian."""
    model, mixture, cost = pool.model, pool.proposal.mixture, _move_cost(pool.model)
    assert mixture is not None
    covariance = mixture.covariances()[0]
    move: Move = RandomWalk(cost, step_size, covariance)
    if model.traits.differentiable:
        move = HMC(1, cost, step_size, covariance)
    alone = pool.proposal._replace(families=(mixture,), shares=torch.ones_like(mixture.log_mass))
    task = Task(model.target, FittedPool(model, alone).mixture(), _ANNEALED_SAMPLES)
    schedule = [(step / steps) ** _CROWDING for step in range(steps + 1)]
    estimator = AnnealedSMC(BalanceHeuristic("stratified"), schedule, move=move)
    calls = _ANNEALED_SAMPLES * (1 + (steps - 1) * cost)
    return Design(task, estimator, estimator.prepare(task), _REPLICATES, calls, _GROWTH)


def _move_cost(model: Model) -> int:
    """Half a sweep: more temperatures with shorter moves do better."""
    return max(_FEWEST_CALLS, math.ceil(sweep_cost(model) / 2))
