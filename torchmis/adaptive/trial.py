"""Trying a proposal out: weighted draws from it, and chains from those where it serves badly."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.adaptive.history import History
from torchmis.adaptive.proposal import FittedPool, Proposal
from torchmis.adaptive.shares import fit_shares
from torchmis.densities.chains import most_chains, sweep_cost, wander
from torchmis.densities.gaussians import free_parameters
from torchmis.densities.sample import Sample
from torchmis.model.model import Model, Points
from torchmis.ops.floats import capped_exp
from torchmis.ops.shapes import select
from torchmis.results.pareto import pareto_shape

_SPARE_POINTS = 40  # beyond those for the parameters, which in few dimensions are too few
_SWEEPS, _WARM_UP, _FEWEST_CHAINS = 12, 4, 64  # short chains do, since they start from the weights
_UPPER_RANKS = (0.691, 0.933)  # those of a normal at 0.5 and 1.5 deviations


class Trial(NamedTuple):
    """The draws of a pool that have a density above 0, in the sorted copy."""

    points: Points
    log_weights: Tensor
    size: int  # how many were drawn

    @classmethod
    def of(cls, pool: FittedPool, points: Points, size: int) -> "Trial":
        """From points as they were drawn."""
        log_weights = pool.log_weights(points) if len(points.x) else points.log_prior
        x, *rest = (part[log_weights.isfinite()] for part in (*points, log_weights))
        return cls(Points(pool.proposal.fold(x), *rest[:2]), rest[2], size)

    @property
    def sample(self) -> Sample:
        """As a sample to fit to."""
        return Sample.of(self.points.x, self.points.log_likelihood, self.log_weights).truncated()

    @property
    def log_z(self) -> float:
        """A rough estimate."""
        return float(self.log_weights.logsumexp(0)) - math.log(self.size)

    @property
    def pareto_k(self) -> float:
        """The shape of the weights' tail."""
        return pareto_shape(self.log_weights.sort(descending=True).values.cpu(), len(self.points.x))

    @property
    def spread(self) -> float:
        """The deviation of the bulk of the log-weights, from their upper quantiles."""
        ranked = self.log_weights.sort().values
        lower, upper = (ranked[int(rank * len(ranked))] for rank in _UPPER_RANKS)
        return float(upper - lower)

    def variance(self, pool: FittedPool) -> float:
        """The variance that one normalised weight would have under this or another pool."""
        others = pool.log_weights(self.points)
        log_ratio = (self.log_weights + others).logsumexp(0) - 2 * self.log_weights.logsumexp(0)
        return max(0.0, self.size * capped_exp(float(log_ratio)) - 1)


def enough_points(model: Model, components: int = 1) -> int:
    """The effective sample size that a mixture needs: two for each parameter of the first."""
    return _SPARE_POINTS + (3 + components) * free_parameters(model.dim) // 2


def draw(pool: FittedPool, size: int) -> Points:
    """Those of `size` draws whose density is above 0."""
    return alive(pool.model.evaluate(pool.draw_sets(1, size)[0][0]))


def alive(points: Points) -> Points:
    """Those whose density is above 0."""
    return select(points, points.log_density().isfinite())


def amis_step(
    pool: FittedPool,
    size: int,
    history: History,
    next_beta: Callable[[History], float] | None = None,
) -> tuple[Proposal, Trial, History]:
    """One round of adaptive multiple importance sampling (Cornuet et al. 2012).

    It draws, weighs all points so far against all their pools, and fits the shares to the new
    points: at the inverse temperature that follows from the history, or else at the posterior.
    """
    drawn = pool.model.evaluate(pool.draw_sets(1, size)[0][0])
    points = alive(drawn)
    if history.paid is not None:
        x, _, log_likelihood = select(drawn, drawn.log_prior > pool.model.floor)
        history = history._replace(paid=history.paid.plus(x, log_likelihood))
    trial, history = Trial.of(pool, points, size), history.plus(pool, points, size)
    x, _, log_likelihood = trial.points
    if not len(x):
        return pool.proposal, trial, history
    cooling = 0 if next_beta is None else (next_beta(history) - 1) * log_likelihood
    sample = Sample.of(x, log_likelihood, trial.log_weights + cooling).truncated()
    return fit_shares(pool, sample), trial, history


def follow(pool: FittedPool, trial: Trial, calls: int) -> tuple[Sample, Tensor]:
    """The later states of chains that start from the trial's points, and the gradients at them."""
    model, proposal = pool.model, pool.proposal
    assert proposal.mixture is not None
    affordable = calls // (_SWEEPS * sweep_cost(model) + 1)
    count = min(max(_FEWEST_CHAINS, affordable), most_chains(model, proposal.mixture))
    points = select(trial.points, trial.sample.resampled(count))
    walk = wander(model, proposal.mixture, points, allowed=lambda at: proposal.is_sorted(at.x))
    later = itertools.islice(walk, _WARM_UP, _SWEEPS)
    states = [(state.points.x, state.points.log_likelihood, state.grad) for state in later]
    x, log_likelihood, grads = map(torch.cat, zip(*states, strict=True))
    return Sample.of(x, log_likelihood), grads
