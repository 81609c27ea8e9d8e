"""Peaks of latent values beyond their prior, as that of one group whose data lie far out."""

import torch
from torch import Tensor

from torchmis.latent.joint import Joint
from torchmis.latent.newton import PATIENT, find_peaks
from torchmis.model.model import Model

_STEPS, _GROWTH = 28, 1.5  # enough to go a hundred deviations, and to close in on a peak there
_BEYOND_THE_DRAWS, _BEYOND_THE_PROFILES = 3.0, 5.5  # deviations of the prior
_ALONE = 1e6  # an inverse temperature at which the prior no longer counts
_MAY_MATTER, _MOST_TRIED = 15.0, 32  # a log-density below the known peak, and far values


def far_peaks(joint: Joint, shared: Tensor, w: Tensor) -> tuple[bool, bool]:
    """Whether the likelihood leads to another peak than `w`, and to one beyond all proposals."""
    frame = joint.frame
    near = frame.points(shared, w)
    peak, has_turned = _likelihood_peak(joint.model, near, frame.layout.latent)
    is_far = has_turned & ((peak - frame.centre).abs() > _BEYOND_THE_DRAWS * frame.spread)
    if not is_far.any():
        return False, False
    found = find_peaks(joint, shared, frame.latent(peak.where(is_far, near)), PATIENT)
    far = frame.points(shared, found.w)
    has_moved = ((far - near).abs() > frame.spread)[0] & (found.iterations <= PATIENT.iterations)
    is_outside = has_moved & ((far - frame.centre).abs() > _BEYOND_THE_PROFILES * frame.spread)[0]
    if not is_outside.any():
        return bool(has_moved.any()), False
    swaps = torch.cat([is_outside[None], is_outside.diag()[is_outside][:_MOST_TRIED]])
    log_p = joint.model.evaluate(torch.cat([near, far.where(swaps, near)])).log_density()
    return True, bool((log_p[1:] > log_p[0] - _MAY_MATTER).any())


def _likelihood_peak(model: Model, x: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """By Rprop (Riedmiller and Braun 1993), and whether each coordinate has passed its peak.

    Each has a step of its own and needs only its gradient's sign, so all move in one call.
    """
    spread = model.traits.spread
    step = torch.zeros_like(spread).index_copy(0, free, spread[free])
    before, has_turned = torch.zeros_like(x), torch.zeros_like(x, dtype=torch.bool)
    for _ in range(_STEPS):
        grad = model.evaluate_with_gradient(x, _ALONE)[1] / _ALONE
        # A likelihood that has levelled off leads nowhere.
        way = grad.sign() * (has_turned | (grad.abs() * spread > 1 / _MAY_MATTER))
        has_turned |= way * before < 0
        step = step * torch.where(way * before < 0, 1 / 2, torch.where(has_turned, 1, _GROWTH))
        x, before = x + step * way, way
    return x, has_turned
