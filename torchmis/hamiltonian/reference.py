"""The density that annealing starts from, whose white coordinates the chains move in.

It is a Gaussian, or a hierarchy of them: a few hubs, and the rest given those, with means and
scales that follow the hubs. That straightens a funnel, whether it was written centred or not.
Points are `[..., d]`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.hamiltonian.roots import Root

_WIDEST = 30.0  # a log-scale, which keeps far points finite


class Gaussian(NamedTuple):
    """The law of mean + root · z for a standard normal z."""

    mean: Tensor
    root: Root

    def colour(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The points x(z), and log |dx/dz|."""
        return self.mean + self.root.colour(z), self.root.log_volume

    def whiten(self, x: Tensor) -> Tensor:
        """z(x)."""
        return self.root.whiten(x - self.mean)

    def pull(self, x: Tensor, grad: Tensor) -> Tensor:
        """The gradient of a log-density of z, from that of the same law's density of x."""
        return self.root.pull(grad)


class Conditional(NamedTuple):
    """The law of shift + scale · root · z, where shift and log scale are linear in `features`."""

    centre: Tensor  # [k], of the hubs
    spread: Tensor  # [k]
    shifts: Tensor  # [2k + 1, d - k]
    log_scales: Tensor  # the same
    root: Root

    def features(self, hubs: Tensor) -> Tensor:
        """A constant, lines and hyperbolas, so that each side has a slope of its own."""
        t = (hubs - self.centre) / self.spread
        return torch.cat([torch.ones_like(t[..., :1]), t, (1 + t.square()).sqrt() - 1], -1)

    def given(self, hubs: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and the log scale."""
        features = self.features(hubs)
        return features @ self.shifts, (features @ self.log_scales).clamp(-_WIDEST, _WIDEST)

    def pull_to_hubs(self, hubs: Tensor, away: Tensor, grad: Tensor) -> Tensor:
        """What the rest adds to the hubs' gradient at fixed z, being `away` from its shift."""
        through = grad @ self.shifts[1:].mT + (1 + grad * away) @ self.log_scales[1:].mT
        (straight, bent), t = through.chunk(2, -1), (hubs - self.centre) / self.spread
        return (straight + bent * t / (1 + t.square()).sqrt()) / self.spread


class Hierarchy(NamedTuple):
    """Hubs from `top`, which may be a hierarchy too, and the rest from `body`. See `Gaussian`."""

    order: Tensor  # [d], with the hubs first
    places: Tensor  # its inverse
    top: "Reference"
    body: Conditional

    def colour(self, z: Tensor) -> tuple[Tensor, Tensor]:
        upper, lower = self._halves(z)
        (hubs, log_volume), root = self.top.colour(upper), self.body.root
        shift, log_scale = self.body.given(hubs)
        x = torch.cat([hubs, shift + log_scale.exp() * root.colour(lower)], -1)
        return x[..., self.places], log_volume + root.log_volume + log_scale.sum(-1)

    def whiten(self, x: Tensor) -> Tensor:
        hubs, rest = self._halves(x[..., self.order])
        shift, log_scale = self.body.given(hubs)
        lower = self.body.root.whiten((rest - shift) / log_scale.exp())
        return torch.cat([self.top.whiten(hubs), lower], -1)

    def pull(self, x: Tensor, grad: Tensor) -> Tensor:
        hubs, rest = self._halves(x[..., self.order])
        direct, slope = self._halves(grad[..., self.order])
        shift, log_scale = self.body.given(hubs)
        upper = self.top.pull(hubs, direct + self.body.pull_to_hubs(hubs, rest - shift, slope))
        return torch.cat([upper, self.body.root.pull(slope * log_scale.exp())], -1)

    def _halves(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.tensor_split([len(self.body.centre)], -1)


Reference = Gaussian | Hierarchy


def hubs_of(reference: Reference) -> Tensor:
    """`[k]`: their coordinates. A Gaussian has none."""
    if isinstance(reference, Hierarchy):
        return reference.order[: len(reference.body.centre)]
    return reference.mean[:0].long()


def log_normal(z: Tensor) -> Tensor:
    """The log-density of the standard normal."""
    return -(z.square().sum(-1) + z.shape[-1] * math.log(math.tau)) / 2


def log_density(reference: Reference, x: Tensor) -> Tensor:
    """The reference's."""
    return log_normal(z := reference.whiten(x)) - reference.colour(z)[1]
