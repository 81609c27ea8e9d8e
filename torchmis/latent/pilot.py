"""A rough idea of the shared values' posterior, so that proposals are tried where they matter."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.latent.joint import Frame, Joint
from torchmis.latent.marginal import Marginal
from torchmis.latent.newton import NewtonLimits
from torchmis.latent.plan import LatentPlan, Trend
from torchmis.model.model import Model
from torchmis.search.exploration import Exploration
from torchmis.search.iterations import Landscape, ascend

ORDINARY = 0.3  # how far from the prior's centre to look first, in its deviations

_STARTS, _SAMPLE = 16, 24  # few, since each point takes Newton's method
_ROUGH = NewtonLimits(8)  # enough to rank places


class SharedPeak(NamedTuple):
    """The middle of Laplace's marginal, and a sample of it."""

    x: Tensor  # [2, d]: with the latent values drawn, and at their peak
    top: float  # the log-density there
    root: Tensor  # [p, p], of the shared values' covariance
    sample: Tensor  # [B, p]


def find_pilot(model: Model, frame: Frame) -> SharedPeak:
    """By one optimisation."""
    shared, plan, joint = frame.layout.shared, LatentPlan.from_centre(frame), Joint(model, frame)
    places, rough = frame.shared_near(2 * ORDINARY, _STARTS), plan._replace(limits=_ROUGH)
    at = places[rough.log_mass(joint, places).nan_to_num(-math.inf).argmax()][None]
    plan = plan._replace(start=Trend.constant(plan.peaks(joint, at).w[0], len(shared)))
    marginal = Marginal.over(model, plan)
    blank, root = Exploration.blank(marginal), ORDINARY * frame.spread[shared].diag()
    hits = torch.ones_like(shared[:1])
    _, ends, strays = ascend(Landscape.of(marginal, blank), blank.modes, at, root[None], hits)
    if len((ends := ends.plus(marginal, strays)).x):
        at, root = ends.x, ends.factors[0]
    root = root / (root.norm(dim=1) / frame.spread[shared]).clamp(min=1)[:, None]
    sample = at + torch.randn_like(at.expand(_SAMPLE + 2 * len(shared), -1)) @ root.mT
    peaks = plan.peaks(joint, at)
    drawn = peaks.w + peaks.factor.colour(torch.randn_like(peaks.w))
    x = frame.points(at.expand(2, -1), torch.cat([drawn, peaks.w]))
    return SharedPeak(x, float(peaks.log_mass[0]), root, sample)
