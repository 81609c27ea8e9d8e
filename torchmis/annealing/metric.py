"""Turning unit noise into steps that suit the space and its scales."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.constraints import Constraint

from torchmis.proposals.support import elementwise


class Metric(NamedTuple):
    """The linear map A from unit noise to a step, and the space in which the step is taken."""

    scale: Tensor | float  # broadcasts against x
    support: Constraint
    basis: Tensor | None = None  # [d, d], a Cholesky factor

    @property
    def is_plain(self) -> bool:
        """Whether a step may go in any direction."""
        return not self.support.is_discrete and not self._on_simplex()

    def noise_like(self, x: Tensor) -> Tensor:
        """Standard normal noise. It is drawn in float32, which is several times faster."""
        noise = torch.randn(x.shape, dtype=torch.float32, device=x.device)
        return noise.to(x.dtype) if x.is_floating_point() else noise

    def step(self, x: Tensor, velocity: Tensor) -> Tensor:
        """x + A·velocity. Opposite velocities undo each other, on a lattice too."""
        if self.basis is None and self.is_plain:
            if isinstance(self.scale, Tensor):
                return x.addcmul(velocity, self.scale)
            return x.add(velocity, alpha=self.scale)
        shift = velocity * self.scale
        if self.basis is not None:
            shift = shift @ self.basis.mT
        if self._on_simplex():
            moved = x + shift - shift.mean(-1, keepdim=True)
            return moved / moved.sum(-1, keepdim=True)
        if not self.support.is_discrete:
            return x + shift
        moved = x + shift.round().to(x.dtype)
        return moved % 2 if elementwise(self.support) is constraints.boolean else moved

    def kick(self, gradient: Tensor) -> Tensor:
        """Aᵀ·force, the change of velocity in one step."""
        if self._on_simplex():
            gradient = gradient - gradient.mean(-1, keepdim=True)
        if self.basis is not None:
            gradient = gradient @ self.basis
        return gradient * self.scale

    def _on_simplex(self) -> bool:
        return elementwise(self.support) is constraints.simplex
