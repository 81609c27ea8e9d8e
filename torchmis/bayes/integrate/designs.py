"""Choosing and sizing the estimator that runs on the pool."""

import math
from typing import Any, NamedTuple

import torch

from torchmis.annealing.modified import AnnealedSMC
from torchmis.annealing.moves import HMC, Move, RandomWalk
from torchmis.annealing.plan import Plan
from torchmis.bayes.fit.frontier import fewest_draws
from torchmis.bayes.fit.proposal import Pool
from torchmis.estimators.balance import BalanceHeuristic
from torchmis.estimators.base import Estimator, Task, Weighted
from torchmis.ops.logspace import zero_if_undefined
from torchmis.ops.sobol import scrambled_sobol
from torchmis.proposals.draws import Draws

_REPLICATES, _MIN_DRAWS, _LARGEST_REPLICATE = 32, 1024, 4096
_MAX_VARIANCE = 100
_ANNEAL_ABOVE = 12  # the variance of one plain weight
_MANY_DIMENSIONS = 80  # in which a sample badly underestimates that variance
_ANNEALED_REPLICATES, _ANNEALED_SAMPLES = 24, 40
_MIN_STEPS, _MAX_STEPS = 8, 400


class Design(NamedTuple):
    """An estimator that is ready to run, and the size of its first round."""

    task: Task
    estimator: Estimator
    plan: Any
    replicates: int
    calls_per_replicate: int


class SobolRaoBlackwell(Estimator):
    """`RaoBlackwell` on scrambled Sobol points: the whole pool is in every denominator."""

    def __init__(self, pool: Pool) -> None:
        super().__init__()
        self.pool = pool

    def forward(self, task: Task, replicates: int, plan: Any) -> Weighted:
        pool, size = self.pool, task.num_samples
        x, labels = pool.spread_over(
            scrambled_sobol(replicates, size, pool.model.dim + 1, pool.device)
        )
        log_prior, log_likelihood = pool.model.parts(x.flatten(0, 1))
        log_weights = log_prior + log_likelihood - pool.log_density(x.flatten(0, 1), log_prior)
        log_weights = zero_if_undefined(log_weights - math.log(size)).view(replicates, size)
        return Weighted(Draws.of(task.proposal.pool, labels, x), x, log_weights)


def plain_design(pool: Pool, max_calls: int) -> Design:
    """Importance sampling, in a first round of about half the draws that independent ones need."""
    model, proposal = pool.model, pool.proposal
    needed = min(proposal.variance, _MAX_VARIANCE) / model.tolerance**2 / 2
    # However loose the tolerance, the checks need some hundreds of effective points.
    draws = max(_MIN_DRAWS, 400 * (1 + min(proposal.variance, _MAX_VARIANCE)), needed)
    draws = max(2, int(min(max(draws, fewest_draws(model)), max_calls)))
    largest = min(
        _LARGEST_REPLICATE, max(1, model.room(model.dim) // 4), max(1, draws // _REPLICATES)
    )
    size = 1 << (largest.bit_length() - 1)  # Sobol points are balanced in powers of two
    task = Task(model.target, pool.mixture(), size)
    return Design(task, SobolRaoBlackwell(pool), None, draws // size, size)


def annealed_design(pool: Pool, max_calls: int) -> Design | None:
    """`AnnealedSMC` from the Gaussian mixture, if that should need fewer calls than plain weights."""
    model, proposal, mixture = pool.model, pool.proposal, pool.proposal.mixture
    if mixture is None or proposal.variance < _ANNEAL_ABOVE or model.dim <= _MANY_DIMENSIONS // 4:
        return None
    if proposal.symmetry is not None or model.periods is not None or mixture.size > 1:
        return None
    covariance = mixture.covariances()[0]
    move: Move = RandomWalk(max(5, model.dim), covariance=covariance)
    if model.traits.differentiable:
        move = HMC(1, math.ceil(1.3 * model.dim**0.25), covariance=covariance)
    cost = move.steps * move.calls
    # The variance of the log-weights is the squared length of the path.
    length = max(proposal.spread**2, math.log1p(min(proposal.variance, 1e6)))
    plain = max(proposal.variance, math.exp(min(length, 50)) if model.dim > _MANY_DIMENSIONS else 0)
    tuning = 2800 * (16 + 3 * move.calls)
    affordable = (max_calls - tuning) / (_ANNEALED_REPLICATES * _ANNEALED_SAMPLES * cost)
    steps = int(min(max(3 * length, _MIN_STEPS), _MAX_STEPS, affordable))
    if steps < _MIN_STEPS or plain < 4 * length * cost:
        return None

    alone = proposal._replace(families=(mixture,), shares=torch.ones_like(mixture.log_mass))
    task = Task(model.target, Pool(model, alone).mixture(), _ANNEALED_SAMPLES)
    weighting = BalanceHeuristic("stratified")
    coarse = AnnealedSMC(weighting, 4, move=move).prepare(task)
    schedule = [(step / steps) ** 1.5 for step in range(steps + 1)]
    temperatures = coarse.temperatures.new_tensor(schedule)
    plan = Plan(None, temperatures, coarse.metrics_at(temperatures))
    calls = _ANNEALED_SAMPLES * (1 + (steps - 1) * cost)
    return Design(
        task, AnnealedSMC(weighting, schedule, move=move), plan, _ANNEALED_REPLICATES, calls
    )
