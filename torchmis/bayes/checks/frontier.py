"""How much mass lies where a pool's weights are too high to be drawn? Chains at its edge tell.

They are confined to the region of high weights, of which the near part is well sampled. The time
that they spend in the far part, against that in the near one, gives the far part's mass. They start
in the near part, so chains that are too short understate it.
"""

import itertools
import math
from typing import NamedTuple

from torch import Tensor

from torchmis.bayes.densities.chains import sweep_cost, wander
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.fit.proposal import FittedPool
from torchmis.bayes.fit.reach import mass_ahead
from torchmis.bayes.model.model import Points
from torchmis.ops.counting import systematic_indices
from torchmis.ops.shapes import concatenated, select

_NEAR, _NEAR_POINTS = 0.04, 48  # the most mass and the most points in the near part
_RELEASE = 3  # sweeps at the end, in which chains may leave
_TEAM, _MOST_TEAMS = 8, 24  # a team of chains shares a start
_FEWEST_SWEEPS, _MOST_SWEEPS, _KEPT_SWEEPS = 8, 120, 24  # of each chain


class Frontier(NamedTuple):
    """What the chains found."""

    sample: Sample  # their later states
    found: float  # the far part's mass according to them, as a share of the estimated Z
    drawn: float  # and according to the weights


def probe_frontier(
    pool: FittedPool, sample: Sample, too_high: float, calls: int
) -> Frontier | None:
    """From a weighted sample of the pool. The far part has log-weights above `too_high`."""
    model, proposal, cost = pool.model, pool.proposal, sweep_cost(pool.model)
    teams = min(calls // (_FEWEST_SWEEPS * cost + 1), model.room(model.dim)) // _TEAM
    teams, count = min(teams, _MOST_TEAMS), _TEAM * min(teams, _MOST_TEAMS)
    points = Points(sample.x, model.log_prior(sample.x), sample.log_likelihood)
    log_weights, order = pool.log_weights(points).sort(descending=True)
    masses, far = sample.log_weights.exp()[order], log_weights > too_high
    near = ~far & ((masses * ~far).cumsum(0) - masses < _NEAR) & ((~far).cumsum(0) <= _NEAR_POINTS)
    if proposal.mixture is None or not teams or not near.any():
        return None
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
    return Frontier(visited, max(found, escaped), float(masses[far].sum()))
