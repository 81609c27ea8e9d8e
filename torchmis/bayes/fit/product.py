"""A product of one histogram for each coordinate.

It serves parameters that act nearly on their own, however skewed they are and however many modes
each has. It is useless once they are rotated into each other.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.model.frozen import storable
from torchmis.bayes.model.model import Model

_BEYOND = (0.04, 0.12, 0.3, 1.0)  # the knots past the outermost points, in units of their range
_SPARE_POINTS = 0.3  # in every bin, so that none is empty


@storable
class Product(NamedTuple):
    """One component."""

    knots: Tensor  # [d, M + 1]
    masses: Tensor  # [d, M]

    @property
    def size(self) -> int:
        """K."""
        return 1

    def log_densities(self, x: Tensor) -> Tensor:
        """`[1, B]`."""
        heights = (self.masses / self.knots.diff()).log()
        heights = torch.nn.functional.pad(heights, (1, 1), value=-math.inf)
        bins = torch.searchsorted(self.knots, x.mT.contiguous(), right=True)
        return heights.gather(1, bins).sum(0, keepdim=True)

    def draw(self, labels: Tensor, cube: Tensor) -> Tensor:
        """Points from uniform `cube[B, d + 1]`."""
        ends = self.masses.cumsum(1)
        quantiles = cube[:, 1:].mT.contiguous() * ends[:, -1:]
        bins = torch.searchsorted(ends, quantiles).clamp(max=ends.shape[1] - 1)
        short = (ends.gather(1, bins) - quantiles) / self.masses.gather(1, bins)
        return self.knots.gather(1, bins + 1).lerp(self.knots.gather(1, bins), short).mT


def fit_product(model: Model, sample: Sample) -> tuple[Product]:
    """Half the knots are quantiles, which resolve modes, and half are even, which resolve gaps."""
    values, order = sample.x.mT.contiguous().sort(1)
    cumulative = sample.log_weights.exp()[order].cumsum(1)
    # Bins that balance bias and noise grow in number as the cube root of the sample.
    count = max(3, math.ceil(1.5 * sample.ess ** (1 / 3)))
    levels = torch.linspace(0, 1, count + 1, dtype=values.dtype, device=values.device)
    at_levels = torch.searchsorted(cumulative, levels[1:-1].repeat(model.dim, 1))
    # Outliers of no weight must not stretch the even knots.
    outermost = levels.new_tensor([0.25 / sample.ess, 1 - 0.25 / sample.ess]).repeat(model.dim, 1)
    last = values.shape[1] - 1
    low, high = values.gather(1, torch.searchsorted(cumulative, outermost).clamp(max=last)).split(
        1, 1
    )
    width = (high - low).maximum(1e-9 * model.traits.spread[:, None])
    beyond = width * values.new_tensor(_BEYOND)
    quantiles = values.gather(1, at_levels.clamp(max=last))
    knots = (
        torch.cat([low - beyond, low + width * levels, quantiles, high + beyond], 1).sort(1).values
    )

    starts, periods = model.traits.starts[:, None], model.traits.periods[:, None]
    knots = torch.where(periods > 0, knots.clamp(starts, starts + periods), knots)
    below = torch.nn.functional.pad(cumulative, (1, 0)).gather(1, torch.searchsorted(values, knots))
    # Spare points in slivers would only make spikes.
    spare = (knots.diff() * count / width).clamp(max=1) * _SPARE_POINTS / sample.ess
    masses = below.diff() + spare
    return (Product(knots, masses / masses.sum(1, keepdim=True)),)
