"""Components that cost no calls: a Gaussian on each summit, and wider copies of the heaviest."""

import math

import torch

from torchmis.bayes.densities.gaussians import Gaussians, triangular
from torchmis.bayes.explore.summits import Summits
from torchmis.bayes.model.model import Model

# Laplace's approximation can understate a mode's mass, but hardly by this log-factor.
_UNDERSTATED = 9.0
_WIDENED, _MAX_RUNGS = 4, 6
_RUNG = 0.7  # the log of the factor, about 2, between the widths of neighbouring copies


def weighty(model: Model, summits: Summits) -> Summits:
    """Those that could move log Z by the tolerance, heaviest first."""
    log_shares, order = summits.log_mass.log_softmax(0).sort(descending=True, stable=True)
    matters = log_shares > min(math.log(model.tolerance) - _UNDERSTATED, float(log_shares[0]) - 1)
    return summits.select(order[matters])


def widened(model: Model, laplace: Gaussians) -> Gaussians:
    """The heaviest summits as they look at lower powers of the likelihood, out to the prior.

    They find a skirt: a wide, low part of a mode that the curvature at its top does not show.
    """
    spread, room = model.traits.spread[:, None], max(1, model.room(model.dim**2) // 4)
    top = laplace.select(laplace.log_mass.topk(min(laplace.size, _WIDENED, room)).indices)
    directions, widths, _ = torch.linalg.svd(top.factors / spread)
    # The geometric mean of how far the widths are from the prior's.
    gap = max(_RUNG, -float(widths[0].clamp(1e-30, 1).log().mean()))
    count = max(1, min(_MAX_RUNGS, math.floor(gap / _RUNG), room // top.size))
    steps = torch.arange(1, count + 1, dtype=widths.dtype, device=widths.device)
    powers = (-2 * gap * (steps / (count + 0.5)) ** 1.3).exp()[:, None, None]
    wider = (powers / widths.square() + 1 - powers).rsqrt().maximum(widths)
    factors = triangular((spread * directions * wider[:, :, None]).flatten(0, 1))
    log_mass = top.log_mass.repeat(count).log_softmax(0)
    return Gaussians(log_mass, top.means.repeat(count, 1), factors, top.periods)
