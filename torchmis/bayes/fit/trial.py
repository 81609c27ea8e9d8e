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
from torchmis.ops.shapes import map_fields
from torchmis.ops.sobol import scrambled_sobol
from torchmis.results.pareto import pareto_shape

_SWEEPS = 9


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


def follow(pool: Pool, sample: Sample, calls: int) -> tuple[Sample, Tensor]:
    """The later states of chains that start from `sample`, and the slopes there."""
    model, proposal = pool.model, pool.proposal
    assert proposal.mixture is not None
    count = max(2, min(calls // (_SWEEPS * sweep_cost(model) + 1), model.room(model.dim)))
    starts = sample.resampled(count)
    points = Points(
        sample.x[starts], model.log_prior(sample.x[starts]), sample.log_likelihood[starts]
    )
    walk = wander(model, proposal.mixture, points, symmetry=proposal.symmetry)
    states = list(itertools.islice(walk, _SWEEPS // 3, _SWEEPS))
    x, _, log_likelihood = map_fields(
        lambda *parts: torch.cat(parts), *(state.points for state in states)
    )
    equal = torch.full_like(log_likelihood, -math.log(len(x)))
    return Sample(x, equal, log_likelihood), torch.cat([state.slope for state in states])


def chain_cost(pool: Pool, count: int) -> int:
    """The calls that `follow` needs for this many chains."""
    return count * (_SWEEPS * sweep_cost(pool.model) + 1)
