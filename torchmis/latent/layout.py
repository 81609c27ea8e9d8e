"""The split into shared and latent coordinates, and the shape of the latent ones' Hessian.

That Hessian is a band with a dense corner. Independent blocks are a band too, and a dense Hessian
becomes one in the basis of its eigenvectors. Coordinates of one colour share no row of it, so one
gradient measures all their columns.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.latent.links import Links
from torchmis.ops.shapes import indices_of

_CUTS = 1.5  # the factor between the numbers of links at which coordinates are tried as hubs


class Layout(NamedTuple):
    """Latent values w stand for the coordinates `latent`, as centre + spread · (basis · w)."""

    shared: Tensor  # [p]
    latent: Tensor  # [n], the band and then the corner
    blocks: Tensor  # [n less the corner], numbered in order
    colours: Tensor  # [n]
    bandwidth: int = 0
    basis: Tensor | None = None  # [n, n], orthonormal

    @classmethod
    def of(cls, links: Links) -> "Layout":
        """With nothing shared, and the corner that leaves the fewest colours."""
        degrees = links.pairs[0].bincount(minlength=len(links.hubs))
        limits = (degrees.clamp(min=1).log() / math.log(_CUTS)).floor()
        corners = (links.hubs | (limits > limit) for limit in limits[~links.hubs].unique())
        return min((_banded(links, corner) for corner in corners), key=lambda one: one.num_colours)

    @classmethod
    def dense(cls, shared: Tensor, latent: Tensor) -> "Layout":
        """All corner, but for a band of one."""
        colours = torch.arange(len(latent), device=latent.device)
        return cls(shared, latent, colours[:1], colours)

    @property
    def corner(self) -> Tensor:
        """The coordinates in the corner."""
        return self.latent[len(self.blocks) :]

    @property
    def num_colours(self) -> int:
        """The gradients that one Hessian takes."""
        return int(self.colours.max()) + 1

    @property
    def is_separate(self) -> bool:
        """Whether the blocks are independent given the shared values."""
        return self.basis is None and not len(self.corner)

    @property
    def parts(self) -> Tensor:
        """`[n]`: the independent part that each latent value belongs to."""
        return self.blocks if self.is_separate else torch.zeros_like(self.latent)

    def turned(self, rows: Tensor) -> Tensor:
        """`rows[B, n]` in the basis."""
        return rows if self.basis is None else rows @ self.basis

    def unturned(self, w: Tensor) -> Tensor:
        """The inverse."""
        return w if self.basis is None else w @ self.basis.mT

    def sharing(self, shared: Tensor) -> "Layout":
        """With these coordinates shared too."""
        kept = ~torch.isin(self.latent, shared)
        blocks = self.blocks[kept[: len(self.blocks)]].unique(return_inverse=True)[1]
        return self._replace(
            shared=torch.cat([self.shared, shared]),
            latent=self.latent[kept],
            blocks=blocks,
            colours=self.colours[kept].unique(return_inverse=True)[1],
        )

    def __str__(self) -> str:
        sizes = self.blocks.bincount()
        if self.basis is not None or len(self.blocks) == 1:
            return "all linked"
        shape = f"in {len(sizes):,} blocks of up to {int(sizes.max())}"
        shape = "independent" if sizes.max() == 1 else shape
        shape = "in a band" if sizes.max() > 2 * self.bandwidth + 1 else shape
        return shape + f" apart from {len(self.corner)} crossed ones" * (len(self.corner) > 0)


def _banded(links: Links, corner: Tensor) -> Layout:
    from scipy.sparse import csgraph, csr_array

    rest, pairs = indices_of(~corner), links.pairs[:, ~corner[links.pairs].any(0)]
    pairs = ((~corner).cumsum(0) - 1)[pairs]
    ends = pairs.int().cpu().numpy()
    graph = csr_array(((ends[0] >= 0), tuple(ends)), shape=(len(rest),) * 2)
    order = rest.new_tensor(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True).copy())
    labels = rest.new_tensor(csgraph.connected_components(graph, directed=False)[1])[order]
    _, blocks, sizes = labels.unique_consecutive(return_inverse=True, return_counts=True)
    gaps = order.argsort()[pairs].diff(dim=0).abs()
    bandwidth = int(gaps.max()) if gaps.numel() else 0
    places = torch.arange(len(rest), device=rest.device) - (sizes.cumsum(0) - sizes)[blocks]
    colours, hubs = places % (2 * bandwidth + 1), indices_of(corner)
    colours = torch.cat([colours, colours.max() + 1 + torch.arange(len(hubs), device=rest.device)])
    return Layout(rest[:0], torch.cat([rest[order], hubs]), blocks, colours, bandwidth)
