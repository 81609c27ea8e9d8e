"""Rays from a mode out of the prior, which go on for as long as the likelihood rises along them.

Mass lies beyond the prior's own draws only where the likelihood rises as fast as the prior falls,
as when the data conflict with it. Such a rise begins long before the mass does. Tensors have a
leading dimension for the rays, which may belong to different targets.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmis.model.model import Points
from torchmis.ops.floats import TINY
from torchmis.ops.shapes import concatenated, indices_of, map_fields
from torchmis.priors.space import Space

RADII = (2.0, 4.0, *(6.0 * 1.5**step for step in range(13)))
"""In deviations of the prior."""

FIRST_RADII = 3
"""That every ray reaches. Further out, solvers hang and sums cancel, so a ray needs a reason."""

_RISE = 1.0  # in log-likelihood from one radius to the next, which no noise that we allow mimics
_MOST_AXES = 256  # beyond which rays along random ones, and the diagonals, must do

Evaluate = Callable[[Tensor, Tensor], Points]
"""From the numbers of some rays `[g]`, and points on each `[g, n, d]`, to the densities there."""


def unbounded(space: Space) -> Tensor:
    """`[d]`: the continuous coordinates whose prior falls off, unlike that of a box."""
    return space.mask(lambda of: of.example.is_continuous and of.example.natural != "box")


def directions(free: Tensor, spread: Tensor, pull: Tensor) -> Tensor:
    """`[G, m, d]`: both ways along the `free` axes, along a diagonal and along `pull[G, d]`."""
    axes = indices_of(free)
    axes = axes[torch.randperm(len(axes), device=axes.device)[:_MOST_AXES]]
    along_axes = spread.new_zeros(len(axes), len(spread)).scatter(1, axes[:, None], 1)
    ways = along_axes.expand(len(pull), -1, -1)
    if len(axes) > 1:
        pull = pull * free / spread
        pull = pull / pull.abs().amax(1, keepdim=True).clamp(min=TINY)
        ways = torch.cat([ways, pull[:, None], (torch.randn_like(pull).sign() * free)[:, None]], 1)
    return torch.cat([ways, -ways], 1) * spread


def follow(evaluate: Evaluate, origins: Tensor, ways: Tensor) -> Points:
    """The points `[g, n]` on rays from `origins[g, d]`. Their density is 0 after a ray's end."""
    radii, going = origins.new_tensor(RADII)[:, None], torch.arange(len(ways), device=ways.device)
    found = evaluate(going, origins[:, None] + radii[:FIRST_RADII] * ways[:, None])
    for radius in radii[FIRST_RADII:]:
        if not len(going := indices_of(rises(found)[:, -1])):
            break
        x = (origins + radius * ways)[:, None]
        ended = Points(x, *torch.full_like(x[..., 0], -math.inf).expand(2, -1, -1))
        further = evaluate(going, x[going])
        further = map_fields(lambda old, new, at=going: old.index_put((at,), new), ended, further)
        found = concatenated([found, further], 1)
    return found


def rises(rays: Points) -> Tensor:
    """`[g, n]`: where the likelihood is well above that at the radius before."""
    gains = rays.log_likelihood.diff(prepend=rays.log_likelihood[..., :1])
    return (gains > _RISE) & gains.isfinite()
