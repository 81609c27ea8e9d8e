"""Trying a proposal out: weighted draws from it, and chains from those where it serves badly."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.densities.moves import sweep_cost, wander
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.fit.proposal import Pool
from torchmis.bayes.model.model import Points
from torchmis.ops.sobol import scrambled_sobol
from torchmis.results.pareto import pareto_shape

_SWEEPS = 12


class Trial(NamedTuple):
    """The draws of a pool that have a density above 0, in the sorted copy."""

    points: Points
    log_weights: Tensor
    size: int  # how many were drawn

    @property
    def sample(self) -> Sample:
        """As a sample to fit to."""
        return Sample.of(self.points.x, self.points.log_likelihood, self.log_weights).truncated()

    @property
    def pareto_k(self) -> float:
        """The shape of the weights' tail."""
        return pareto_shape(self.log_weights.sort(descending=True).values.cpu(), len(self.points.x))

    @property
    def spread(self) -> float:
        """The deviation of the bulk of the log-weights, from their upper quantiles."""
        ranked = self.log_weights.sort().values
        return float(ranked[int(0.933 * len(ranked))] - ranked[int(0.691 * len(ranked))])

    def variance(self, pool: Pool) -> float:
        """The variance that one normalised weight would have under this or another pool."""
        x, log_prior, _ = self.points
        others = self.points.log_density() - pool.log_density(x, log_prior)
        log_ratio = (self.log_weights + others).logsumexp(0) - 2 * self.log_weights.logsumexp(0)
        return max(0.0, self.size * math.exp(min(50.0, float(log_ratio))) - 1)


def try_out(pool: Pool, size: int) -> Trial:
    """Draw and weigh `size` points."""
    model = pool.model
    cube = scrambled_sobol(1, size, model.dim + 1, pool.device)[0]
    points = model.evaluate(pool.spread_over(cube)[0])
    log_weights = points.log_density() - pool.log_density(points.x, points.log_prior)
    alive = log_weights.isfinite()
    points = Points(pool.proposal.fold(points.x[alive]), *(part[alive] for part in points[1:]))
    return Trial(points, log_weights[alive], size)


class Followed(NamedTuple):
    """Where chains went from a trial."""

    typical: Sample  # those that started from the weighted sample
    outlying: Sample  # those that started from its highest weights, at the edge of the pool's reach
    slopes: Tensor  # at the typical ones
    escaped: float  # the share of the typical ones with a higher weight than any of the trial


def follow(pool: Pool, trial: Trial, calls: int) -> Followed:
    """Run chains from the trial's points, and keep their later states."""
    model, proposal = pool.model, pool.proposal
    assert proposal.mixture is not None
    count = max(4, min(calls // chain_cost(pool, 1), model.room(model.dim)))
    highest = trial.log_weights.topk(math.ceil(len(trial.log_weights) / 500)).indices
    edge = highest[torch.arange(count // 4, device=highest.device) % len(highest)]
    starts = torch.cat([edge, trial.sample.resampled(count - len(edge))])
    points = Points(*(part[starts] for part in trial.points))
    walk = wander(model, proposal.mixture, points, symmetry=proposal.symmetry)
    states = [(*state.points, state.slope) for state in itertools.islice(walk, _SWEEPS // 3, _SWEEPS)]
    columns = [torch.stack(parts) for parts in zip(*states, strict=True)]
    x, log_prior, log_likelihood, slopes = (part[:, len(edge) :].flatten(0, 1) for part in columns)
    outlying = Sample.of(*(columns[at][:, : len(edge)].flatten(0, 1) for at in (0, 2)))
    log_weights = log_prior + log_likelihood - pool.log_density(x, log_prior)
    escaped = float((log_weights > trial.log_weights.max() + 1e-6).double().mean())
    return Followed(Sample.of(x, log_likelihood), outlying, slopes, escaped)


def chain_cost(pool: Pool, count: int) -> int:
    """The calls that `follow` needs for this many chains."""
    return count * (_SWEEPS * sweep_cost(pool.model) + 1)
