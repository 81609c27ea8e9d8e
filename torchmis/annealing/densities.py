"""What a move must leave invariant at one temperature."""

import torch
from torch import Tensor

from torchmis.annealing.path import Particles, Path
from torchmis.ops.logspace import log_sum_exp, normalise
from torchmis.ops.shapes import align, flatten_from


class ParticleDensity:
    """Each particle on its own, under q_l(x) w_β(x, l). Its values are `[R, N]`."""

    moves_as_one = False

    def __init__(
        self, path: Path, beta: Tensor, step: int = 0, place: Tensor | None = None
    ) -> None:
        """`place` runs from 0 to 1 over the temperatures with moves, and `step` counts them."""
        self.path, self.beta, self.step = path, beta, step
        self.place = beta if place is None else place

    def visit(self, current: Particles, x: Tensor) -> Particles:
        """Evaluate proposed points."""
        return self.path.visit(current, x, self.beta)

    def log_weight(self, particles: Particles) -> Tensor:
        """log w_β of each particle."""
        return self.path.log_weight(particles, self.beta)

    def log_prob(self, particles: Particles) -> Tensor:
        """The unnormalised log-density."""
        return self.path.log_density(particles, self.beta)

    def gradient(self, particles: Particles) -> Tensor:
        """The gradient of `log_prob`, and 0 outside the component's support."""
        assert particles.own_grad is not None
        gradient = particles.own_grad + self._weight_gradient(particles)
        if self.path.stays_inside:
            return gradient
        return torch.where(align(particles.log_own.isfinite(), gradient), gradient, 0)

    def total(self, values: Tensor) -> Tensor:
        """Sum values shaped like x over all that moves as one."""
        return flatten_from(values, 2).sum(-1)

    def _weight_gradient(self, particles: Particles) -> Tensor:
        return self.path.weight_grad(particles, self.beta)


class ColdDensity(ParticleDensity):
    """Each particle under the target alone, raised to the power β, which may exceed 1."""

    def log_prob(self, particles: Particles) -> Tensor:
        return (self.beta * particles.log_target).where(particles.log_own.isfinite(), -torch.inf)

    def gradient(self, particles: Particles) -> Tensor:
        assert particles.target_grad is not None
        return self.beta * particles.target_grad


class JointDensity(ParticleDensity):
    """A replicate's N particles as one, under Πₙ q_l(xₙ) · Σₙ w_β. Its values are `[R, 1]`."""

    moves_as_one = True

    def log_prob(self, particles: Particles) -> Tensor:
        return (particles.log_own.sum(1) + log_sum_exp(self.log_weight(particles)))[:, None]

    def gradient(self, particles: Particles) -> Tensor:
        # One particle outside its support leaves the others' shares of the weight undefined.
        gradient = super().gradient(particles)
        return torch.where(align(particles.log_own.isfinite().all(1), gradient), gradient, 0)

    def total(self, values: Tensor) -> Tensor:
        return super().total(values).sum(1, keepdim=True)

    def _weight_gradient(self, particles: Particles) -> Tensor:
        grad = super()._weight_gradient(particles)
        return align(normalise(self.log_weight(particles)), grad).to(grad.dtype) * grad
