"""Do Markov moves leave the weighted sample as it is? This sees a tail that the pool never reaches.

If the sample is the posterior, chains that start from it stay in it. So a share p of them stays
above the weight that the sample's own top p exceeds. Where the pool is too thin, they drift up.
"""

import itertools
import math

import torch

from torchmis.bayes.checks.doubt import Doubt, matters
from torchmis.bayes.densities.moves import sweep_cost, wander
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.explore.exploration import Exploration
from torchmis.bayes.integrate.rounds import ADVICE, Estimate
from torchmis.bayes.model.model import Model, Points
from torchmis.ops.shapes import map_fields

_SHARE = 0.15  # of the calls so far
_CHAINS, _FEWEST_SWEEPS, _MOST_SWEEPS = 512, 4, 60
_TIE = 0.1  # in log-weight


def check_moves(model: Model, _: Exploration, estimate: Estimate) -> Doubt | None:
    """Count the states of the chains that lie among the sample's highest weights."""
    pool, sample, ledger = estimate.pool, estimate.sample, model.ledger
    inner, mixture, cost = pool.model, pool.proposal.mixture, sweep_cost(model)
    calls = int(
        min(_SHARE * ledger.usage.calls, ledger.calls_left() / 2, ledger.calls_in_time() / 2)
    )
    count = min(_CHAINS, calls // (_FEWEST_SWEEPS * cost + 1), model.room(model.dim))
    if mixture is None or not estimate.is_plain or model.traits.noisy or count < 8:
        return None
    points = Points(sample.x, inner.log_prior(sample.x), sample.log_likelihood)

    def log_weights(at: Points) -> torch.Tensor:
        return at.log_density() - pool.log_density(at.x, at.log_prior)

    least, own = matters(model, estimate), log_weights(points)
    ranked, order = own.sort(descending=True)
    top = torch.searchsorted(sample.log_weights.exp()[order].cumsum(0), max(0.01, least))
    threshold = ranked[top.clamp(max=len(own) - 1)] + _TIE
    expected = float(sample.log_weights.exp()[own > threshold].sum())

    starts, sweeps = sample.resampled(count), min(_MOST_SWEEPS, (calls // count - 1) // cost)
    walk = wander(
        inner, mixture, Points(*(part[starts] for part in points)), symmetry=pool.proposal.symmetry
    )
    later = list(itertools.islice(walk, sweeps // 3, sweeps))[:: math.ceil(sweeps / 16)]
    states = map_fields(lambda *parts: torch.cat(parts), *(state.points for state in later))
    above = (log_weights(states) > threshold).view(-1, count).double().mean(0)
    # At worst the chains stand still, and are no better than one draw each.
    noise = min(float(above.std()), math.sqrt(max(expected, 0.01))) / math.sqrt(count)
    if float(above.mean()) - expected < least + 2.5 * noise:
        return None
    text = (
        f"Markov moves from the sample spent {float(above.mean()):.1%} of their time where the "
        f"weights put {expected:.1%} of the mass, so a tail was missed and log_z is too low. {ADVICE}"
    )
    return Doubt(text, Sample.of(states.x, states.log_likelihood))
