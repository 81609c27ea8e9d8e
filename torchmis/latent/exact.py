"""Recognising latent values that are exactly Gaussian given the rest, as in a linear model."""

import torch
from torch import Tensor

from torchmis.latent.joint import Frame, Joint, Span
from torchmis.latent.newton import NewtonLimits, find_peaks
from torchmis.model.model import Model
from torchmis.model.probe import AGREEING_DIGITS

_PLACES, _STARTS = 8, 4  # of the shared values, and of the latent ones at each
_SPANNED, _SPARE = 20, 3  # Hessians that are measured, and of those that must add nothing new
_REACH = 0.6  # of the places, in deviations of the prior
_AGREE = 0.01  # in log-mass


def as_gaussian(model: Model, frame: Frame, draws: Tensor) -> Frame | None:
    """The linear frame, if one step of Newton's finds the same mass from any of these draws."""
    frame = frame._replace(linear=True)
    if not _agrees(model, frame, draws, 1, 2):
        return None
    spanned = _spanned(model, frame) if frame.cost > 2 else None
    options = (one for one in (spanned, frame) if one is not None)
    return next((one for one in options if _agrees(model, one, draws, _PLACES, _STARTS)), None)


def _agrees(model: Model, frame: Frame, draws: Tensor, places: int, repeats: int) -> bool:
    shared = frame.shared_near(_REACH, places).repeat(repeats, 1)
    starts = frame.latent(draws[torch.arange(len(shared), device=draws.device) % len(draws)])
    peaks = find_peaks(Joint(model, frame), shared, starts, NewtonLimits(1))
    masses = peaks.log_mass.view(repeats, places)
    gains = (peaks.grad * (peaks.w - starts)).sum(1).view_as(masses).amax(0)
    return bool((masses.std(0) < _AGREE + model.resolution**AGREEING_DIGITS * gains).all())


def _spanned(model: Model, frame: Frame) -> Frame | None:
    zeros = torch.zeros_like(frame.widths.expand(_SPANNED, -1))
    columns = Joint(model, frame).measure(frame.shared_near(_REACH, _SPANNED), zeros)[2]
    flat = torch.nn.functional.normalize(columns.flatten(1).nan_to_num(0, 0, 0))
    _, values, axes = torch.linalg.svd(flat, full_matrices=False)
    columns = axes[values > model.resolution**AGREEING_DIGITS].unflatten(1, columns.shape[1:])
    if not 0 < len(columns) <= _SPANNED - _SPARE:
        return None
    # In a balanced design, one gradient can show two of them only as their sum.
    mixes = torch.randn_like(columns[0, :, :_SPARE].mT)
    for count in range(1, min(len(mixes), frame.cost - 2) + 1):
        shown = (mixes[:count] @ columns).flatten(1)
        if torch.linalg.matrix_rank(shown, rtol=model.resolution ** (1 - AGREEING_DIGITS)) == len(
            columns
        ):
            return frame._replace(span=Span(columns, mixes[:count], shown.pinverse()))
    return None
