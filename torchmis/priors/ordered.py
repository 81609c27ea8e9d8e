"""A prior whose entries, alike and independent, are put in order."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmis.ops.shapes import flatten_from
from torchmis.priors.codings import Coding


class Ordered(Distribution):
    """The sorted draws of a law whose entries are alike along its last dimension."""

    def __init__(self, law: Distribution) -> None:
        self.law = law
        super().__init__(law.batch_shape[:-1], law.batch_shape[-1:], validate_args=False)


class Increasing(Coding):
    """The first of the base's coordinates, and the logs of the gaps between them."""

    def __init__(self, base: Any) -> None:
        self.base, self.support = base, base.support
        self.shape = self.latent_shape = base.shape

    def on(self, base: Coding) -> "Increasing":
        """The same, with another coding of the base."""
        return Increasing(base)

    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        rising = torch.cat([u[..., :1], u[..., 1:].exp()], -1).cumsum(-1)
        x, log_density = self.base.decode(rising.view(len(u), *self.base.latent_shape))
        log_orders = self.shape[:-1].numel() * math.lgamma(self.shape[-1] + 1)
        # The base may decrease.
        return x.sort(-1).values, log_density + flatten_from(u[..., 1:], 1).sum(1) + log_orders

    def encode(self, x: Tensor) -> Tensor:
        return _gaps(self.base.encode(x).reshape(x.shape))

    def sample(self, like: Tensor) -> Tensor:
        draws = self.base.sample(like.view(len(like), *self.base.latent_shape))
        return _gaps(draws.reshape(like.shape))


def _gaps(coordinates: Tensor) -> Tensor:
    rising = coordinates.sort(-1).values
    return torch.cat([rising[..., :1], rising.diff().log()], -1)
