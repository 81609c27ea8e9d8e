"""How much mass lies where a pool's weights are too high to be drawn? Two ways to measure it.

Both start from the highest weights of an estimate, so both understate a tail that goes far beyond.
"""

import itertools
import math
from typing import NamedTuple

from torch import Tensor

from torchmis.adaptive.candidates import tail_kernels
from torchmis.adaptive.integrate import Estimate
from torchmis.adaptive.proposal import FittedPool
from torchmis.adaptive.reach import mass_ahead
from torchmis.adaptive.trial import Trial, draw
from torchmis.densities.chains import most_chains, sweep_cost, wander
from torchmis.densities.sample import Sample
from torchmis.model.model import Points
from torchmis.ops.counting import systematic_indices
from torchmis.ops.shapes import concatenated, select

_NEAR, _NEAR_POINTS = 0.04, 48  # the most mass and the most points in the near part
_RELEASE = 3  # sweeps at the end, in which chains may leave
_TEAM, _MOST_TEAMS = 8, 24  # a team of chains shares a start
_FEWEST_SWEEPS, _MOST_SWEEPS, _KEPT_SWEEPS = 8, 120, 24  # of each chain


class Frontier(NamedTuple):
    """The mass of the far part, where log-weights are too high, as shares of the estimated Z."""

    source: str
    found: float = 0.0  # according to the source
    drawn: float = 0.0  # and according to the weights
    sample: Sample | None = None  # the source's points there


def by_chains(estimate: Estimate, too_high: float, calls: int) -> Frontier:
    """Chains are confined to the region of high weights, of which the near part is well sampled.

    The time that they spend in the far part, against that in the near one, gives its mass.
    """
    pool, sample, source = estimate.pool, estimate.sample, "Markov moves"
    model, proposal, cost = pool.model, pool.proposal, sweep_cost(pool.model)
    if proposal.mixture is None:
        return Frontier(source)
    teams = min(calls // (_FEWEST_SWEEPS * cost + 1), most_chains(model, proposal.mixture)) // _TEAM
    teams, count = min(teams, _MOST_TEAMS), _TEAM * min(teams, _MOST_TEAMS)
    points = sample.points(model)
    log_weights, order = pool.log_weights(points).sort(descending=True)
    masses, far = sample.log_weights.exp()[order], log_weights > too_high
    near = ~far & ((masses * ~far).cumsum(0) - masses < _NEAR) & ((~far).cumsum(0) <= _NEAR_POINTS)
    if not teams or not near.any():
        return Frontier(source)
    lowest = float(log_weights[near].min())

    def allowed(at: Points) -> Tensor:
        return proposal.is_sorted(at.x) & (pool.log_weights(at) >= lowest)

    starts = order[near][systematic_indices(masses[near].log(), teams)].repeat(_TEAM)
    points = select(points, starts)
    walk = wander(model, proposal.mixture, points, allowed=allowed)
    sweeps = min(_MOST_SWEEPS, (calls // count - 1) // cost) - _RELEASE
    later = itertools.islice(walk, sweeps // 2, sweeps, math.ceil(sweeps / 2 / _KEPT_SWEEPS))
    states = concatenated([state.points for state in later])
    excess = (pool.log_weights(states) - too_high).view(-1, count)
    beyond = (excess > 0).to(excess)

    # A chain that stays out when it is set free is on a slope, and has seen only the start of it.
    lowest, stays = -math.inf, beyond[-1]
    if stays.any():
        stays = pool.log_weights(next(itertools.islice(walk, _RELEASE - 1, None)).points) > too_high
    ahead = stays * beyond * 2 * mass_ahead(excess)
    # The region may be in many pieces, so each start has odds of its own.
    each = masses[near].sum() / teams / (1 - beyond.view(-1, teams).mean(0) + 1 / _TEAM)
    found, escaped = (float(part.view(-1, teams).mean(0) @ each) for part in (beyond, ahead))
    visited = Sample.of(states.x, states.log_likelihood)
    return Frontier(source, max(found, escaped), float(masses[far].sum()), visited)


def by_kernels(estimate: Estimate, too_high: float, calls: int) -> Frontier:
    """Importance sampling of the far part from kernels on the highest weights, in one batch."""
    pool, sample, source = estimate.pool, estimate.sample, "Draws around the highest weights"
    model, proposal = pool.model, pool.proposal
    if proposal.mixture is None or not calls:
        return Frontier(source)
    kernels = tail_kernels(proposal.mixture, sample)
    around = proposal._replace(families=(kernels,), shares=kernels.log_mass.exp(), screen=None)
    points, log_weights, _ = Trial.of(own := FittedPool(model, around), draw(own, calls), calls)
    if not len(points.x):
        return Frontier(source)
    excess = pool.log_weights(points) - too_high
    log_masses = log_weights.where(excess > 0, -math.inf) - math.log(calls) - estimate.result.log_z
    # The error bar of an irregular shape already allows for what may lie ahead.
    found = log_masses.exp() * (1 if proposal.irregular else mass_ahead(excess))
    drawn = sample.log_weights.exp()[pool.log_weights(sample.points(model)) > too_high]
    leads = Sample.of(points.x, points.log_likelihood, log_masses).truncated()
    return Frontier(source, float(found.sum()), float(drawn.sum()), leads)
