"""A rough idea of the shared values' posterior, so that proposals are tried where they matter."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.adaptive.tempering import temper
from torchmis.densities.em import moments
from torchmis.latent.joint import Frame, Joint
from torchmis.latent.marginal import Marginal
from torchmis.latent.newton import NewtonLimits
from torchmis.latent.plan import LatentPlan, Trend
from torchmis.model.model import Model
from torchmis.search.exploration import Exploration
from torchmis.search.iterations import Landscape, ascend
from torchmis.search.prior_draws import with_draws

ORDINARY = 0.3  # how far from the prior's centre to look first, in its deviations

_STARTS, _PRIOR_DRAWS, _SAMPLE = 16, 64, 24  # few, since each point takes Newton's method
_ROUGH = NewtonLimits(8)  # enough to rank places
_ANCHORS, _WIDER = 24, 1.5  # places for eigenvectors, and their spread against the posterior's


class SharedPeak(NamedTuple):
    """The middle of Laplace's marginal, and a sample of it."""

    x: Tensor  # [K + 1, d]: with the latent values drawn, then at their peak, there and all around
    top: float  # the log-density there
    root: Tensor  # [p, p], of the shared values' covariance
    sample: Tensor  # [B, p]

    def is_near(self, other: "SharedPeak") -> bool:
        """Whether the two are within about a deviation of each other."""
        gap = (self.sample.mean(0) - other.sample.mean(0))[:, None]
        return bool(torch.linalg.solve(self.root, gap).square().mean() < 1)


def find_pilot(model: Model, frame: Frame, last: SharedPeak | None) -> SharedPeak:
    """By one optimisation, or by tempering where the marginal is too rough for that."""
    shared, plan, joint = frame.layout.shared, LatentPlan.from_centre(frame), Joint(model, frame)
    rough = plan._replace(limits=_ROUGH)
    places = frame.shared_near(2 * ORDINARY, _STARTS) if last is None else last.x[:1, shared]
    at = places[rough.log_mass(joint, places).nan_to_num(-math.inf).argmax()][None]
    start = frame.layout.unturned(at, plan.peaks(joint, at).w)[0]
    plan = plan._replace(start=Trend.constant(start, len(shared)))
    marginal = Marginal.over(model, plan if plan.holds_afar else plan._replace(limits=_ROUGH))
    blank, root = Exploration.blank(marginal), ORDINARY * frame.spread[shared].diag()
    size, sample = _SAMPLE + 2 * len(shared), None
    if plan.holds_afar:
        hits = torch.ones_like(shared[:1])
        _, ends, strays = ascend(Landscape.of(marginal, blank), blank.modes, at, root[None], hits)
        if len((ends := ends.plus(marginal, strays)).x):
            at, root = ends.x, ends.factors[0]
        root = root / (root.norm(dim=1) / frame.spread[shared]).clamp(min=1)[:, None]
    else:
        begun = with_draws(marginal, blank.after("the pilot"), _PRIOR_DRAWS)
        if len(begun.draws.x) and (pilot := temper(marginal, begun)[0].tempered) is not None:
            _, at, (root,), _ = moments(pilot.sample)
            sample = pilot.sample.x[pilot.sample.resampled(size)]
    sample = at + torch.randn_like(at.expand(size, -1)) @ root.mT if sample is None else sample
    count = 0 if plan.holds_afar else min(_ANCHORS, model.capacity(model.dim**2))
    around = torch.cat(
        [at, at.lerp(sample[torch.randperm(size, device=at.device)[:count]], _WIDER)]
    )
    peaks = plan.peaks(joint, around)
    drawn = peaks.w + peaks.factor.colour(torch.randn_like(peaks.w))
    x = frame.points(torch.cat([at, around]), torch.cat([drawn[:1], peaks.w]))
    return SharedPeak(x, float(peaks.log_mass[0]), root, sample)
