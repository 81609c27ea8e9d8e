"""Sizing the estimator that runs on the pool."""

import math
from typing import Any

from torchmis.adaptive.proposal import FittedPool
from torchmis.adaptive.reach import fewest_draws
from torchmis.estimators.base import Estimator, Task, Weighted
from torchmis.ops.logspace import zero_if_undefined
from torchmis.proposals.draws import Draws
from torchmis.running.sequential import Design
from torchmis.settings import CHECKED_ESS

_REPLICATES = 24  # whose scatter gives an error bar to 15%
_SMALLEST_REPLICATE, _LARGEST_REPLICATE = 32, 4096  # for Sobol points to pay, and to fit a block
_GROWTH = 2  # of the replicates in one round at most, since one heavy weight overstates the need
_FULL_BATCH = 4096  # points, below which a round is not cut into blocks
_MAX_VARIANCE = 100  # of a weight: the most to plan draws for


class SobolRaoBlackwell(Estimator):
    """`RaoBlackwell` on scrambled Sobol points: the whole pool weighs each (Owen and Zhou 2000)."""

    def __init__(self, pool: FittedPool) -> None:
        super().__init__()
        self.pool = pool
        # A black box may have workers to fill. Otherwise small blocks serve a checkpoint better.
        self.fewest_points = 0 if pool.model.journal.run.function.box is None else _FULL_BATCH

    def forward(self, task: Task, replicates: int, plan: Any) -> Weighted:
        pool, size = self.pool, task.num_samples
        x, labels, log_factors = pool.draw_sets(replicates, size)
        points, samples, log_target = pool.model.weigh(x.flatten(0, 1))
        log_weights = zero_if_undefined(pool.log_weights(points) - math.log(size))
        x, log_weights = samples.view(replicates, size, -1), log_weights.view(replicates, size)
        log_weights = log_weights + log_factors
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
