"""Each independent block's own density along one of its values, from gradients alone.

The likelihood gives only a sum over the blocks, but its gradient gives a gradient for each. So all
blocks move to a node at once, and a spline of each gradient is integrated. The rest of a block
is Gaussian given that value.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmis.latent.joint import Frame, Joint
from torchmis.latent.newton import NewtonLimits, Peaks, find_peaks
from torchmis.ops.floats import LEAST_LOG, TINY_ROOT
from torchmis.ops.knots import located

# Nodes, and the cells between two of them. The first are about a peak, the rest across the prior.
GRIDS = (
    ((-5.5, -3.0, -1.4, 0.0, 1.4, 3.0, 5.5), 6),
    (tuple(step / 2 for step in range(-12, 13)), 16),
    (tuple(math.sinh(step / 24) * 1.4 for step in range(-52, 53)), 4),
)
_TAIL, _SLOWEST_FALL = 1000.0, 0.3  # the length of the outer cells, and their least gradient
_LEVEL = 1e-9  # the least drop over a cell, which keeps its formulas from 0 / 0
_ITERATIONS = 4  # for the rest of a block
_SWAPS = 256  # of one block to another of its peaks, at a call each
_MAY_MATTER = 5.0  # the log-mass by which such a peak may lie below the first
_STARVED = 3.0  # the log-factor in its draws, within which the weights show the misfit


class Pieces(NamedTuple):
    """For each block, a density that is exponential between knots."""

    knots: Tensor  # [M + 1]
    log_p: Tensor  # [B, blocks, M + 1], of its logarithm
    log_masses: Tensor  # [B, blocks, M]

    @classmethod
    def of(cls, knots: Tensor, log_p: Tensor) -> "Pieces":
        """With a tail at each end."""
        ends, inner = log_p[..., [0, -1]], log_p[..., [1, -2]]
        falls = ((inner - ends) / knots.diff()[[0, -1]]).clamp(min=_SLOWEST_FALL)
        left, right = (ends - _TAIL * falls).split(1, -1)
        knots = torch.cat([knots[:1] - _TAIL, knots, knots[-1:] + _TAIL])
        log_p = torch.cat([left, log_p, right], -1)
        drops = log_p.diff().abs_().clamp_(min=_LEVEL)
        shares = (-drops).expm1_().div_(drops).mul_(-knots.diff()).log_()
        return cls(knots, log_p, shares.add_(log_p[..., 1:].maximum(log_p[..., :-1])))

    def at(self, blocks: Tensor, places: Tensor) -> Tensor:
        """`[m]`: `log_p` of the first row, in these blocks at these places."""
        cells, shares = located(places, self.knots)
        return self.log_p[0, blocks, cells].lerp(self.log_p[0, blocks, cells + 1], shares)

    def draw(self) -> tuple[Tensor, Tensor]:
        """A point for each block, and its log-density."""
        top = self.log_masses.amax(-1, keepdim=True)
        totals = (self.log_masses - top).clamp_(min=LEAST_LOG).exp_().cumsum_(-1)
        cells = torch.searchsorted(totals, torch.rand_like(top) * totals[..., -1:])
        cells = cells.clamp(max=totals.shape[-1] - 1)
        left, right = self.log_p.gather(-1, cells), self.log_p.gather(-1, cells + 1)
        drops = (right - left).abs().clamp(min=_LEVEL)
        down = -(torch.rand_like(top) * (-drops).expm1()).log1p() / drops
        places = self.knots[cells].lerp(self.knots[cells + 1], down.where(left > right, 1 - down))
        log_density = left.maximum(right) - down * drops - top - totals[..., -1:].log()
        return places[..., 0], log_density[..., 0]


class Profiles(NamedTuple):
    """Near each block's peak, or across the prior, where they see all its modes."""

    leads: Tensor  # [n], true for one value in each block
    grid: int

    @property
    def across(self) -> bool:
        """Whether they span the prior."""
        return self.grid > 0

    @property
    def nodes(self) -> tuple[float, ...]:
        """Where gradients are taken."""
        return GRIDS[self.grid][0]

    @property
    def numbers(self) -> int:
        """That are held at once for each latent value."""
        return len(self.nodes) * GRIDS[self.grid][1] // 2

    def cost(self, frame: Frame) -> int:
        """The most calls for one draw, given the peak."""
        if self.leads.all():
            return len(self.nodes) + 1
        return (len(self.nodes) + 1) * _ITERATIONS * frame.cost + 1

    def log_mass(self, joint: Joint, shared: Tensor, start: Tensor, widths: Tensor) -> Tensor:
        """The marginal log-density by quadrature. Nodes are in `widths` from `start`."""
        pieces, offset = self._pieces(joint, shared, start, widths)
        return offset + (widths[:, self.leads].log() + pieces.log_masses.logsumexp(2)).sum(1)

    def draw(
        self, joint: Joint, shared: Tensor, start: Tensor, widths: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Latent values, and the logs of their weights, but for the joint density at them."""
        places, log_density = self._pieces(joint, shared, start, widths)[0].draw()
        w = start.clone()
        w[:, self.leads] += widths[:, self.leads] * places
        log_weights = (widths[:, self.leads].log() - log_density).sum(1)
        if not self.leads.all():
            peaks = find_peaks(joint, shared, w, NewtonLimits(_ITERATIONS), self.leads)
            white = torch.randn_like(w) * ~self.leads
            log_weights += white.square().sum(1) / 2 + peaks.factor.log_volumes @ (~self.leads).to(
                w
            )
            w = peaks.w + peaks.factor.colour(white)
        return w, log_weights

    def starves(self, joint: Joint, shared: Tensor, first: Peaks, others: Peaks) -> bool:
        """Whether a block has another peak that matters, and would hardly ever be drawn.

        A gradient that turns sharply in a valley is integrated wrongly, and no weight shows that.
        """
        blocks, home = joint.frame.layout.blocks, first.w[0, self.leads]
        moves = ((others.w - first.w).abs() > joint.frame.widths.abs())[:, self.leads].nonzero()
        rows, leads = moves[torch.randperm(len(moves), device=moves.device)[:_SWAPS]].mT
        is_swapped = blocks == blocks[self.leads][leads, None]
        w = torch.cat([first.w, others.w[rows].where(is_swapped, first.w)])
        log_p = joint.log_p(shared.expand(len(w), -1), w)
        widening = (others.factor.log_volumes[rows] - first.factor.log_volumes) * is_swapped
        rises = log_p[1:] - log_p[0] + widening.sum(1).clamp(max=0)

        pieces = self._pieces(joint, shared, 0 * first.w, 1 + 0 * first.w)[0]
        there = pieces.at(leads, others.w[:, self.leads][rows, leads])
        is_rare = there < pieces.log_p[0].amax(1)[leads] - _STARVED
        is_understated = rises > there - pieces.at(leads, home[leads]) + _STARVED
        return bool((is_rare & is_understated & (rises > -_MAY_MATTER)).any())

    def _pieces(
        self, joint: Joint, shared: Tensor, start: Tensor, widths: Tensor
    ) -> tuple[Pieces, Tensor]:
        """Relative to the middle node, and the log-density there."""
        nodes, batch = start.new_tensor(self.nodes), (len(start), -1)
        w = (start[:, None] + nodes[:, None] * (widths * self.leads)[:, None]).flatten(0, 1)
        knots, values, integrals = map(start.new_tensor, _splines(self.grid))
        shared = shared.repeat_interleave(len(nodes), 0)
        if self.leads.all():
            (log_mass, grad), log_p = joint.grads(shared, w), 0
        else:
            peaks = find_peaks(joint, shared, w, NewtonLimits(_ITERATIONS), self.leads)
            log_mass, grad, blocks = peaks.log_mass, peaks.grad, joint.frame.layout.blocks
            volumes = torch.zeros_like(w[:, self.leads])
            volumes = volumes.index_add(1, blocks, peaks.factor.log_volumes).unflatten(0, batch).mT
            log_p = (volumes - volumes[..., len(nodes) // 2, None]) @ values
        grads = grad[:, self.leads].unflatten(0, batch).mT * widths[:, self.leads, None]
        log_p = (log_p + grads @ integrals).nan_to_num(0).clamp(-1 / TINY_ROOT, 1 / TINY_ROOT)
        return Pieces.of(knots, log_p), log_mass.view(batch)[:, len(nodes) // 2]

    def __str__(self) -> str:
        return "their profiles" + " across the prior" * self.across


def leads_of(joint: Joint, shared: Tensor, w: Tensor) -> Tensor:
    """`[n]`: in each block, the value along which the density is least like a Gaussian."""
    layout = joint.frame.layout
    steps = layout.colours == torch.arange(layout.num_colours, device=w.device)[:, None]
    around = w + torch.cat([steps.to(w), -steps.to(w), 0 * w])
    grads = joint.grads(shared.expand(len(around), -1), around)[1]
    bends = ((sum(grads[:-1].chunk(2)) - 2 * grads[-1]) * steps).sum(0).abs()
    ranks = bends.argsort(stable=True).argsort()
    best = torch.zeros_like(ranks).scatter_reduce(0, layout.blocks, ranks, "amax")
    return ranks == best[layout.blocks]


@functools.cache
def _splines(grid: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Knots, and the maps from values at the nodes to a spline and to its integral at those."""
    from scipy.interpolate import CubicSpline

    nodes, cells = GRIDS[grid]
    knots = np.interp(np.arange((len(nodes) - 1) * cells + 1) / cells, range(len(nodes)), nodes)
    spline = CubicSpline(nodes, np.eye(len(nodes)))
    integral = spline.antiderivative()
    return knots, spline(knots).T, (integral(knots) - integral(0)).T
