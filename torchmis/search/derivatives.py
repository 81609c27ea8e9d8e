"""Gradients by differences, along the columns of a root of the covariance.

In that basis a good step is about 1 in every direction, however the posterior is scaled or tilted.
"""

import torch
from torch import Tensor

from torchmis.densities.gaussians import Gaussians
from torchmis.model.model import Model, Points
from torchmis.settings import SIGNIFICANT

CONVERGED = 0.02  # the gain in log-density that is still to be had
CUBIC = 4  # coefficients
SMALL_BATCH = 320  # points, which would leave a pool of workers idle
_LINES, _LINE_POINTS, _SHORT_LINE = 3, 12, 0.1  # on which noise is measured, in deviations
_SHORTER = 10  # the factor from one length of those lines to the next
_STEPS = (1e-5, 0.1)  # the shortest and the longest, in deviations, on smooth ground
_UNKNOWN_LOG_P = 1e4  # the size of a log-density that has not been seen yet
SMOOTH, NOISIEST = 1e-3, 0.5  # deviations of noise: those that do not mislead, and the most


def least_gain(model: Model, log_p: Tensor) -> Tensor:
    """The rise in log-density that is worth a step."""
    return CONVERGED + false_gain(model, log_p)


def false_gain(model: Model, log_p: Tensor) -> Tensor:
    """The rise that rounding and noise can mimic."""
    return model.rounding(log_p) + model.noise_level * (2 + model.dim / 4)


def noise_level_at(model: Model, fit: Gaussians) -> float:
    """What a cubic leaves unexplained on short lines through the heaviest mean.

    On shorter lines a smooth function's misfit vanishes and noise stays (Moré and Wild 2011).
    """
    top = fit.select(fit.log_mass.argmax()[None])
    found = _misfit(model, top, length := _SHORT_LINE)
    while found > SMOOTH:
        if _SHORTER * (finer := _misfit(model, top, length := length / _SHORTER)) >= found:
            break
        found = finer
    return min(found, NOISIEST)


def _misfit(model: Model, top: Gaussians, length: float) -> float:
    ways = torch.randn_like(top.means.repeat(_LINES, 1)) @ top.factors[0].mT / model.dim**0.5
    # Even steps could fall in step with the noise.
    places = 2 * torch.rand_like(ways[:, :1, None].repeat(1, _LINE_POINTS, 1)) - 1
    log_p = log_p_at(model, top.means + length * places * ways[:, None])[..., None]
    basis = torch.linalg.qr(places ** torch.arange(CUBIC, device=places.device)).Q
    rest = (log_p - basis @ (basis.mT @ log_p)).norm(dim=(1, 2)) / (_LINE_POINTS - CUBIC) ** 0.5
    return float(rest.nan_to_num(0, 0).sort().values[_LINES // 2])


def with_differences(
    model: Model, x: Tensor, roots: Tensor, needed: Tensor, floor: Tensor | None
) -> tuple[Points, Tensor]:
    """The points, and gradients `[B, d]` from forward differences at those above `needed`."""
    # A few points would leave a pool's workers idle, so they take their differences along.
    if floor is None or len(x) * (model.dim + 1) <= SMALL_BATCH:
        step = _step(model, needed.nan_to_num(neginf=_UNKNOWN_LOG_P))
        ahead = model.wrap((x[:, None] + step[..., None] * roots.mT).flatten(0, 1))
        floors = None if floor is None else torch.cat([floor, floor.repeat_interleave(model.dim)])
        both = model.evaluate(torch.cat([x, ahead]), floors)
        points = Points(*(part[: len(x)] for part in both))
        rise = both.log_density()[len(x) :].view_as(x) - points.log_density()[:, None]
        return points, _grads(model, rise, step)
    points, grad = model.evaluate(x, floor), torch.zeros_like(x)
    wanted = points.log_density() > needed
    log_p = points.log_density()[wanted]
    step = _step(model, log_p)
    ahead = log_p_at(model, x[wanted, None] + step[..., None] * roots[wanted].mT)
    grad[wanted] = _grads(model, ahead - log_p[:, None], step)
    return points, grad


def _step(model: Model, log_p: Tensor) -> Tensor:
    """Wide enough to step over rounding, and over noise."""
    fine = model.rounding(1 + log_p.abs()).sqrt().clamp(*_STEPS)
    return fine.clamp(min=over_noise(model))[:, None]


def over_noise(model: Model) -> float:
    """The step, in deviations, over which a gradient stands out from the noise."""
    return min(1.0, SIGNIFICANT * model.noise_level**0.5)


def _grads(model: Model, rise: Tensor, step: Tensor) -> Tensor:
    """A wide step also meets the curvature, which is about 1 in this basis."""
    return rise / step + over_noise(model) / 2


def log_p_at(model: Model, x: Tensor) -> Tensor:
    """The log-densities at `x[B, P, d]`."""
    if not x.numel():
        return x[..., 0]
    return model.evaluate(model.wrap(x.flatten(0, 1))).log_density().view(x.shape[:2])
