"""A Gaussian fitted to draws and their gradients, with a covariance of a diagonal and a low rank.

It minimises the Fisher divergence (Seyboldt, Carlson and Carpenter): the covariance is the
geometric mean of the draws' covariance and the inverse of the gradients'. That is exact on a
Gaussian, from any points at all.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.ops.floats import TINY
from torchmis.ops.shapes import indices_of

_MOST_RANK = 256
_FEW, _PASSES = 32, 3  # directions, and the turns of those against the diagonal
_DRAWS_EACH = 4  # for each direction; with fewer, the directions would follow the noise
_LEAST_STRETCH = 0.03  # a log-factor, below which a direction is not worth its time
_RIDGE = 1e-14  # of the mean eigenvalue, for directions that the points do not span
_POWER_STEPS = 2  # of the subspace iteration


class Root(NamedTuple):
    """The map z -> scale · R z, where R stretches a few directions. Points are `[..., d]`."""

    scale: Tensor  # [d]
    directions: Tensor  # [d, k], orthonormal
    stretches: Tensor  # [k]

    @classmethod
    def diagonal(cls, scale: Tensor) -> "Root":
        """With no direction stretched."""
        return cls(scale, scale.new_zeros(len(scale), 0), scale[:0])

    @property
    def log_volume(self) -> Tensor:
        """The log of its determinant."""
        return self.scale.log().sum() + self.stretches.log().sum()

    def colour(self, z: Tensor) -> Tensor:
        """The map."""
        return self.scale * self._stretched(z, self.stretches)

    def whiten(self, x: Tensor) -> Tensor:
        """Its inverse."""
        return self._stretched(x / self.scale, 1 / self.stretches)

    def pull(self, grad: Tensor) -> Tensor:
        """Its transpose, which takes a gradient in x to one in z."""
        return self._stretched(grad * self.scale, self.stretches)

    def _stretched(self, z: Tensor, factors: Tensor) -> Tensor:
        return z + (z @ self.directions * (factors - 1)) @ self.directions.mT


def fit_diagonal(x: Tensor, grad: Tensor) -> Root:
    """From `[B, d]` of each. It needs only a few."""
    return Root.diagonal(_widths(x - x.mean(0), grad - grad.mean(0)))


def fit_root(x: Tensor, grad: Tensor) -> Root:
    """From `[B, d]` of each. More draws allow it a higher rank."""
    rank = min(x.shape[1], _MOST_RANK, math.ceil(len(x) / _DRAWS_EACH))
    x, grad = x - x.mean(0), grad - grad.mean(0)
    scale = _widths(x, grad)
    # A few long directions widen every coordinate, so the diagonal is fitted without them.
    for _ in range(_PASSES if rank < len(scale) else 0):
        root = _with_directions(scale, x, grad, min(rank, _FEW))
        scale = scale * _widths(root.whiten(x), root.pull(grad))
    return _with_directions(scale, x, grad, rank)


def widened(root: Root, x: Tensor, grad: Tensor) -> Root:
    """Halfway to the draws' own covariance, which is larger by half that of the gradients' misfit.

    Annealing needs a reference that covers the posterior, and walls or rings make this one narrow.
    """
    errors = root.whiten(x - x.mean(0)) + root.pull(grad - grad.mean(0))
    usual = (errors.square().mean(0) / 2).log1p().mean().exp()
    along = 1 + (errors @ root.directions).square().mean(0) / 2
    factors = (along / usual) ** (1 / 4)
    return Root(root.scale * usual ** (1 / 4), root.directions, root.stretches * factors)


def balancing(x: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
    """The axes and deviations of the geometric mean, from centred `[..., B, d]` of each."""
    half, inverse = _powers(grad.mT @ grad, 1 / 2, -1 / 2)
    (middle,) = _powers(half @ (x.mT @ x) @ half, 1 / 2)
    values, vectors = torch.linalg.eigh((inverse @ middle @ inverse).nan_to_num(0, 0, 0))
    return vectors, values.clamp(min=_RIDGE).sqrt()


def _widths(x: Tensor, grad: Tensor) -> Tensor:
    return (x.norm(dim=0).clamp(min=TINY) / grad.norm(dim=0).clamp(min=TINY)).sqrt()


def _with_directions(scale: Tensor, x: Tensor, grad: Tensor, rank: int) -> Root:
    """Within the subspace in which the two covariances differ most."""
    z, g = x / scale, grad * scale
    basis = torch.randn_like(scale.expand(rank, -1)).mT
    for _ in range(_POWER_STEPS):
        basis = torch.linalg.qr(z.mT @ (z @ basis) - g.mT @ (g @ basis)).Q
    vectors, stretches = balancing(z @ basis, g @ basis)
    kept = indices_of(stretches.log().abs() > _LEAST_STRETCH)
    return Root(scale, basis @ vectors[:, kept], stretches[kept])


def _powers(matrix: Tensor, *exponents: float) -> list[Tensor]:
    values, vectors = torch.linalg.eigh(matrix.nan_to_num(0, 0, 0))
    values = values.clamp(min=0) + _RIDGE * values.mean(-1, keepdim=True) + TINY
    return [vectors * values[..., None, :] ** exponent @ vectors.mT for exponent in exponents]
