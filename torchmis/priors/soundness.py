"""Checking, once, that a coding holds all of its prior, and that draws and density agree."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import StudentT

from torchmis.ops.floats import TINY
from torchmis.priors.codings import FAITHFUL, Coding, Generic, Pushforward, Quantiles
from torchmis.priors.ordered import Increasing
from torchmis.proposals.support import log_density
from torchmis.settings import SIGNIFICANT

_DRAWS, _DRAWS_FOR_LOSSES, _MOST_NUMBERS = 512, 8192, 2**20  # the last in all of those draws
# Grids by powers of ten, as from, to and how many: towards the ends of floats, and through a tail.
_OUTWARD, _THROUGH_A_TAIL = (0, 3, 200), (-3, 2, 120)
_HUGE = 1e270  # a value with which the user's arithmetic would soon overflow
_FREEDOM, _WIDER = 5, 1.2  # of the Student's t that integrates a joint density
_FEW_DIMENSIONS, _LEAST_ESS = 10, 500  # without which that cannot tell
_LOST = 1e-5  # the mass that floats may fail to hold
# A sound prior exceeds the second once in 10⁵ checks of 512 draws, by Kolmogorov's law.
_TOTAL_OFF, _SHAPE_OFF = 0.04, 0.11


def sound(name: str, coding: Coding, device: torch.device) -> Coding:
    """The coding, or one by quantiles if it is unsound. If there is none, the prior is refused."""
    if isinstance(coding, Pushforward | Increasing):
        return coding.on(sound(name, coding.base, device))
    if not isinstance(coding, Generic):
        return coding
    law: Any = coding.law
    is_scipy = hasattr(law, "mass_beyond")
    if is_scipy and (turn := law.once_round()) is not law:
        law, coding = turn, Generic(turn, coding.shape)
    size = (
        _DRAWS
        if is_scipy
        else max(_DRAWS, min(_DRAWS_FOR_LOSSES, _MOST_NUMBERS // coding.shape.numel()))
    )
    u = coding.sample(torch.empty(size, *coding.latent_shape, dtype=torch.float64, device=device))
    held = coding.decode(u)[1].isfinite()
    if not held.all() or (is_scipy and law.mass_beyond(*_limits(coding, u)) > _LOST):
        fault = "part of its mass lies where floating-point numbers cannot hold it"
    elif not (_agrees_jointly if law.event_shape else _agrees_entrywise)(coding, u[:_DRAWS]):
        fault = "its density does not integrate to 1 or is not that of its draws"
        if not is_scipy:  # whose quantiles are the authority
            raise ValueError(f"{name} cannot be used, because {fault}")
    else:
        return coding
    if Quantiles.suit(law, device):
        return Quantiles(law, coding.shape, coding.support)
    # Among so many draws, a rare one may fail by rounding alone.
    if not is_scipy and (~held).sum() <= 1:
        return coding
    raise ValueError(f"{name} cannot be used, because {fault}. Choose less extreme parameters")


def _limits(coding: Generic, u: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest values that the coding can tell apart."""
    reach = torch.logspace(*_OUTWARD, dtype=u.dtype, device=u.device)
    reach = torch.cat([reach, reach * reach[-1] * u.abs().max().clamp(min=1)])
    grid = torch.cat([-reach, reach]).view(-1, *[1] * (u.ndim - 1)).expand(-1, *u.shape[1:])
    x = coding.transform(grid)
    unfaithful = ~((coding.transform.inv(x) - grid).abs() < FAITHFUL) | (x.abs() > _HUGE)
    return x.masked_fill(unfaithful, math.inf).amin(0), x.masked_fill(unfaithful, -math.inf).amax(0)


def _agrees_entrywise(coding: Generic, u: Tensor) -> bool:
    """Integrate each entry's density between its sorted draws, and on through both tails."""
    u, size = u.sort(0).values, len(u)
    steps = torch.logspace(*_THROUGH_A_TAIL, dtype=u.dtype, device=u.device).view(
        -1, *[1] * (u.ndim - 1)
    )
    beyond = steps * (u[-size // 10] - u[size // 10])
    knots = torch.cat([u[:1] - beyond.flip(0), u, u[-1:] + beyond])
    middles = (knots[1:] + knots[:-1]) / 2
    x = coding.transform(middles)
    log_heights = log_density(coding.law, x) + coding.transform.log_abs_det_jacobian(middles, x)
    faithful = (coding.transform.inv(x) - middles).abs() < FAITHFUL
    below = (log_heights.exp().nan_to_num(0, 0) * faithful * knots.diff(dim=0)).cumsum(0)
    ranks = torch.arange(1, size + 1, device=u.device).view(-1, *[1] * (u.ndim - 1)) / size
    gaps = (below[len(steps) : len(steps) + size] - ranks).abs().amax(0)
    # With many entries, some would fail by chance.
    chance = math.sqrt(math.log(coding.shape.numel()) / (2 * size))
    return bool(
        ((below[-1] - 1).abs() < _TOTAL_OFF + chance).all() and (gaps < _SHAPE_OFF + chance).all()
    )


def _agrees_jointly(coding: Generic, u: Tensor) -> bool:
    """Integrate the density by importance sampling, which can tell only in a few dimensions."""
    wide = StudentT(_FREEDOM, u.mean(0), _WIDER * u.std(0).clamp(min=TINY), validate_args=False)
    points = wide.sample((_DRAWS_FOR_LOSSES if u[0].numel() <= _FEW_DIMENSIONS else 2,))
    log_weights = coding.decode(points)[1] - wide.log_prob(points).flatten(1).sum(1)
    weights = log_weights.exp().nan_to_num(0)
    error = weights.std() / math.sqrt(len(weights))
    is_noisy = weights.sum().square() < _LEAST_ESS * weights.square().sum()
    return bool(is_noisy or (weights.mean() - 1).abs() < _TOTAL_OFF + 2 * SIGNIFICANT * error)
