"""How much mass lies where a pool's weights are too high to be drawn? Chains at its edge tell.

They are confined to the region of high weights, of which the near part is well sampled. The time
that they spend in the far part, against that in the near one, gives the far part's mass. They start
in the near part, so chains that are too short understate it.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.densities.moves import sweep_cost, wander
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.fit.proposal import Pool
from torchmis.bayes.model.model import Points
from torchmis.ops.counting import systematic_indices
from torchmis.ops.shapes import map_fields

_NEAR = 0.04  # the mass of the near part
_FEWEST_CHAINS, _MOST_CHAINS = 8, 192
_FEWEST_SWEEPS, _MOST_SWEEPS, _KEPT_SWEEPS = 6, 120, 24


class Frontier(NamedTuple):
    """What the chains found."""

    sample: Sample  # their later states
    found: float  # the far part's mass according to them, as a share of the estimated Z
    drawn: float  # and according to the weights


def probe_frontier(pool: Pool, sample: Sample, too_high: float, calls: int) -> Frontier | None:
    """From a weighted sample of the pool. The far part has log-weights above `too_high`."""
    model, proposal, cost = pool.model, pool.proposal, sweep_cost(pool.model)
    count = min(_MOST_CHAINS, calls // (_FEWEST_SWEEPS * cost + 1), model.room(model.dim))
    points = Points(sample.x, model.log_prior(sample.x), sample.log_likelihood)
    log_weights, order = pool.log_weights(points).sort(descending=True)
    masses, far = sample.log_weights.exp()[order], log_weights > too_high
    near = ~far & ((masses * ~far).cumsum(0) - masses < _NEAR)
    if proposal.mixture is None or model.traits.noisy or count < _FEWEST_CHAINS or not near.any():
        return None
    lowest = log_weights[near].min()

    def confined(at: Points) -> Tensor:
        return proposal.is_sorted(at.x) & (pool.log_weights(at) >= lowest)

    starts = order[near][systematic_indices(masses[near].log(), count)]
    walk = wander(
        model, proposal.mixture, Points(*(part[starts] for part in points)), allowed=confined
    )
    sweeps = min(_MOST_SWEEPS, (calls // count - 1) // cost)
    later = itertools.islice(walk, sweeps // 2, sweeps, math.ceil(sweeps / 2 / _KEPT_SWEEPS))
    states = map_fields(lambda *parts: torch.cat(parts), *(state.points for state in later))
    beyond = float((pool.log_weights(states) > too_high).double().mean())
    # One chain's worth is discounted, since a single one may stray by chance.
    odds = max(0.0, beyond - 1 / count) / (1 - beyond + 1 / count)
    found, drawn = odds * float(masses[near].sum()), float(masses[far].sum())
    return Frontier(Sample.of(states.x, states.log_likelihood), found, drawn)


def too_high_for(draws: float, log_z: float, error: float) -> float:
    """The log-weight at which one of so many draws moves log Z by a fair part of `error`."""
    return log_z + math.log(max(3.0, draws * error / 4))
