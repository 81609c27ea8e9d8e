"""Linear interpolation, which torch lacks."""

import torch
from torch import Tensor

from torchmis.ops.shapes import align


def located(places: Tensor, knots: Tensor) -> tuple[Tensor, Tensor]:
    """The interval of the rising `knots` that each place is in or nearest to, and how far along."""
    lower = torch.searchsorted(knots.contiguous(), places).clamp(1, len(knots) - 1) - 1
    return lower, (places - knots[lower]) / knots.diff()[lower]


def interpolated(places: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """`values[K, ...]` at these places. Beyond the ends they are level."""
    lower, shares = located(places, knots)
    return values[lower].lerp(values[lower + 1], align(shares.clamp(0, 1), values).to(values))
