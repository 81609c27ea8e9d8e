"""Telling the bumps of a component that the data do not need from modes of the posterior.

Such a component ranges over its whole prior in some coordinate, so the bumps stand on a floor.
"""

import torch
from torch import Tensor

from torchmis.adaptive.integrate import Estimate
from torchmis.search.local_modes import LocalModes

_BINS, _DRAWS_EACH = 32, 64  # of equal prior mass, which the draws give to an eighth
_FLOOR = 0.01  # the share of the mass that must be spread as the prior is
_NARROW = 0.2  # the width of a bump, in deviations of the prior
_OVERLAP = 3  # deviations, within which two Gaussians overlap
_LIGHT, _MANY = 0.1, 8  # a bump's share of Z at most, and how many are too many to list


def bumps_among(estimate: Estimate, modes: LocalModes, shares: Tensor) -> tuple[Tensor, Tensor]:
    """`[K]`: which local modes are bumps, and `[d]`: the coordinates along which they lie."""
    model = estimate.pool.model
    light, loose = (shares > 0) & (shares < _LIGHT), torch.zeros_like(model.natural)
    if light.sum() >= _MANY and model.space.has_prior:
        widths = modes.factors.norm(dim=2) / model.traits.spread
        narrowest, axes = widths.where(_floors(estimate) > _FLOOR, torch.inf).min(1)
        bumps = light & (narrowest < _NARROW)
        if bumps.sum() >= _MANY and _agree_somewhere(modes.select(bumps)):
            return bumps, loose.index_fill(0, axes[bumps], True)
    return torch.zeros_like(light), loose


def _agree_somewhere(modes: LocalModes) -> bool:
    """Bumps differ only in their own component. Separate modes may differ in every coordinate."""
    offsets = (modes.x - modes.x.median(0).values).abs() / modes.factors.norm(dim=2)
    return bool(offsets.median(0).values.min() < _OVERLAP)


def _floors(estimate: Estimate) -> Tensor:
    """`[d]`: the posterior's density over the prior's, at its lower quartile."""
    sample, symmetry = estimate.sample, estimate.pool.proposal.symmetry
    x = sample.x if symmetry is None else symmetry.shuffle(sample.x)
    draws = estimate.pool.model.space.sample(_BINS * _DRAWS_EACH).sort(0).values
    bins = torch.searchsorted(draws[_DRAWS_EACH::_DRAWS_EACH].mT.contiguous(), x.mT.contiguous())
    masses = x.new_zeros(len(bins), _BINS).scatter_add(
        1, bins, sample.log_weights.exp().expand_as(bins)
    )
    return _BINS * masses.quantile(0.25, 1)
