"""Dividing the weighted sample among the posterior's separate modes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.adaptive.integrate import Estimate
from torchmis.adaptive.laplace import weighty
from torchmis.bayes.answer.unconstrained import bumps_among
from torchmis.densities.gaussians import Gaussians
from torchmis.model.model import Model
from torchmis.model.symmetry import Symmetry
from torchmis.ops.shapes import concatenated, indices_of
from torchmis.priors.space import Space
from torchmis.running.account import LimitReachedError
from torchmis.search.basins import basins
from torchmis.search.exploration import Exploration
from torchmis.search.local_modes import LocalModes, reach

_SMALLEST, _JOINED = (
    1e-4,
    1e-5,
)  # shares: of a mode that is listed, and of a local mode that joins one
_MOST_MODES = math.factorial(7)  # so the copies of up to seven labels are listed


class Modes(NamedTuple):
    """Heaviest first."""

    shares: Tensor  # [M]
    x: Tensor  # [M, d], in the pool's coordinates
    unconstrained: tuple[str, ...] = ()  # the parameters whose bumps count as one mode


def find_modes(model: Model, exploration: Exploration, estimate: Estimate) -> Modes:
    """From the local modes, and the sample of the estimate."""
    inner, sample, proposal = estimate.pool.model, estimate.sample, estimate.pool.proposal
    modes = exploration.modes.converted(model, inner)
    modes = weighty(inner, modes) if len(modes.x) else modes
    try:
        if exploration.modes_mislead and proposal.mixture is not None:
            modes = _on_means(inner, proposal.mixture)
        if not len(modes.x) or not len(sample.x):
            return Modes(sample.log_weights[:0], sample.x[:0])
        abound = exploration.modes.abound and not exploration.modes_mislead
        shares, loose = _shares(estimate, modes, abound)
        own = shares * (shares > _JOINED)
        leaders = basins(inner, modes, own)
        totals = torch.zeros_like(shares).index_add(0, leaders, shares)
        listed = indices_of(totals > _SMALLEST)
        shares, x = totals[listed], modes.x[listed]
        symmetry = proposal.symmetry
        if symmetry is not None and 0 < math.factorial(symmetry.size) * len(x) <= _MOST_MODES:
            joined = _joined_to_copies(inner, symmetry, modes, leaders, own)[listed]
            shares, x = _all_copies(symmetry, shares, x, joined)
        x = inner.completed(x) if len(x) else x
    except LimitReachedError:
        return Modes(sample.log_weights[:0], sample.x[:0])
    shares, order = shares.sort(descending=True, stable=True)
    return Modes(shares, x[order], _names(model.space, loose))


def _shares(estimate: Estimate, modes: LocalModes, abound: bool) -> tuple[Tensor, Tensor]:
    """Each local mode's share, where one bump has that of all, and the coordinates of the bumps."""
    model, weights = estimate.pool.model, estimate.sample.log_weights.exp()
    index, distances = modes.nearest(model, estimate.sample.x)
    shares = torch.zeros_like(modes.log_p).index_add(0, index, weights)
    bumps, loose = bumps_among(estimate, modes, shares)
    if bumps.any():
        heaviest = (shares * bumps).argmax()
        return (shares * ~bumps).index_fill(0, heaviest, shares[bumps].sum()), loose
    if abound:  # a point far from every local mode is then in a mode that is not listed
        shares = shares.index_add(0, index, -weights * (distances >= reach(model.dim)))
    return shares, loose


def _names(space: Space, coordinates: Tensor) -> tuple[str, ...]:
    if not space.named:
        return tuple(f"x[{index}]" for index in indices_of(coordinates).tolist())
    parts = zip(space.parameters, coordinates.split(space.sizes), strict=True)
    return tuple(str(parameter.name) for parameter, own in parts if own.any())


def _on_means(model: Model, mixture: Gaussians) -> LocalModes:
    """Where optimisations say nothing, the fitted components stand in for local modes."""
    points = model.evaluate(model.wrap(mixture.means))
    flags = torch.ones_like(points.log_prior, dtype=torch.bool)
    modes = LocalModes(*points, mixture.factors, flags.long(), flags, flags)
    return modes.select(modes.log_p.isfinite())


def _joined_to_copies(
    model: Model, symmetry: Symmetry, modes: LocalModes, leaders: Tensor, shares: Tensor
) -> Tensor:
    """`[K, k - 1]`: whether each mode is its own copy under the swap of two neighbouring labels."""
    joined = []
    for label in range(symmetry.size - 1):
        swap = torch.arange(symmetry.size, device=shares.device)
        swap[label], swap[label + 1] = label + 1, label
        copies = modes.permuted(symmetry, swap.expand(len(shares), -1))
        both = concatenated([modes, copies])
        own, others = basins(model, both, shares.repeat(2)).chunk(2)
        joined.append(torch.zeros_like(own).index_add(0, leaders, (own == others).long()) > 0)
    return torch.stack(joined, 1)


def _all_copies(
    symmetry: Symmetry, shares: Tensor, x: Tensor, joined: Tensor
) -> tuple[Tensor, Tensor]:
    """Each mode's separate copies, which divide its share."""
    orders = symmetry.orders()
    copies = symmetry.permute(x.repeat_interleave(len(orders), 0), orders.repeat(len(x), 1))
    separate = ~(joined[:, None] & (orders.argsort(1).diff() < 0)).any(2)
    each = (shares / separate.sum(1))[:, None].expand_as(separate)
    return each[separate], copies[separate.flatten()]
