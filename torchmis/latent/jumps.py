"""Does the marginal jump where the model does not?

Then Newton's method has passed to another peak of the latent values, and no weight shows the mass
around the one that it left.
"""

from functools import partial

import torch

from torchmis.estimators.findings import Finding, stopped_early
from torchmis.latent.joint import Joint
from torchmis.latent.marginal import Marginal
from torchmis.running.account import LimitReachedError
from torchmis.search.local_modes import LocalModes
from torchmis.settings import FAR_TOO_HIGH

_DRAWS, _WIDENING = 32, 1.5  # around each mode. They show a jump that hides 2% of it.
_LINES, _POINTS = 4, 12  # that are followed, and on each
_JUMP = 2 * FAR_TOO_HIGH  # since many pairs are compared, at draws that are not exact


def check_jumps(marginal: Marginal, modes: LocalModes, name: str) -> list[Finding]:
    """A finding, if it does so within one of these modes. It is a step of this name."""
    if marginal.plan.frame.linear or marginal.plan.is_across or not len(modes.x):
        return []
    try:
        jumps = marginal.journal.step(name, partial(_jumps, marginal, modes))
    except LimitReachedError as limit:
        return [stopped_early(f"{limit} ran out before the latent values were checked")]
    return [stopped_early("latent values have several modes")] if jumps else []


def _jumps(marginal: Marginal, modes: LocalModes) -> bool:
    """On the lines from the modes to the lowest of some draws around them.

    At a draw of the latent values, the joint density's ratio between two points estimates the
    marginal's without bias. So it cannot be far higher.
    """
    noise = _WIDENING * torch.randn_like(modes.x[:, None].expand(-1, _DRAWS, -1))
    x = (modes.x[:, None] + noise @ modes.factors.mT).flatten(0, 1)
    levels = modes.log_p.repeat_interleave(_DRAWS) - FAR_TOO_HIGH - marginal.dim
    depths = (levels - marginal.evaluate(x).log_density()).nan_to_num(0, 0, 0)
    plan, joint = marginal.plan, Joint(marginal.whole, marginal.plan.frame)
    for row in depths.topk(min(_LINES, int((depths > _JUMP).sum()))).indices.tolist():
        line = modes.x[row // _DRAWS].lerp(x[row], torch.linspace(0, 1, _POINTS).to(x)[:, None])
        peaks = plan.peaks(joint, line)
        w = (peaks.w + peaks.factor.colour(torch.randn_like(peaks.w)))[:-1]
        rises = joint.log_p(line[1:], w) - joint.log_p(line[:-1], w)
        matters = peaks.log_mass[:-1] > peaks.log_mass[0] - FAR_TOO_HIGH - marginal.dim
        if (matters & (rises > peaks.log_mass.diff() + _JUMP)).any():
            return True
    return False
