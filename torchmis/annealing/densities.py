"""What a move must leave invariant at one temperature."""

import torch
from torch import Tensor

from torchmis.annealing.path import Particles, Path
from torchmis.ops.logspace import log_sum_exp, normalise
from torchmis.ops.shapes import align, flatten_from


class ParticleDensity:
    """Each particle on its own, under q_l(x) w_γ(x, l). Its values are `[R, N]`."""

    moves_as_one = False

    def __init__(self, path: Path, gamma: Tensor) -> None:
        self.path, self.gamma = path, gamma

    def visit(self, current: Particles, x: Tensor) -> Particles:
        """Evaluate proposed points."""
        return self.path.visit(current, x, self.gamma)

    def log_weight(self, particles: Particles) -> Tensor:
        """log w_γ of each particle."""
        return self.path.log_weight(particles, self.gamma)

    def log_prob(self, particles: Particles) -> Tensor:
        """The unnormalised log-density."""
        return self.path.log_density(particles, self.gamma)

    def force(self, particles: Particles) -> Tensor:
        """The gradient of `log_prob`, and 0 outside the component's support."""
        assert particles.own_slope is not None
        force = particles.own_slope + self._weight_force(particles)
        if self.path.stays_inside:
            return force
        return torch.where(align(particles.log_own.isfinite(), force), force, 0)

    def total(self, values: Tensor) -> Tensor:
        """Sum values shaped like x over all that moves as one."""
        return flatten_from(values, 2).sum(-1)

    def _weight_force(self, particles: Particles) -> Tensor:
        return self.path.weight_slope(particles, self.gamma)


class ColdDensity(ParticleDensity):
    """Each particle under the target alone, raised to the power γ, which may exceed 1."""

    def log_prob(self, particles: Particles) -> Tensor:
        return (self.gamma * particles.log_target).where(particles.log_own.isfinite(), -torch.inf)

    def force(self, particles: Particles) -> Tensor:
        assert particles.target_slope is not None
        return self.gamma * particles.target_slope


class JointDensity(ParticleDensity):
    """A replicate's N particles as one, under Πₙ q_l(xₙ) · Σₙ w_γ. Its values are `[R, 1]`."""

    moves_as_one = True

    def log_prob(self, particles: Particles) -> Tensor:
        return (particles.log_own.sum(1) + log_sum_exp(self.log_weight(particles)))[:, None]

    def force(self, particles: Particles) -> Tensor:
        # One particle outside its support leaves the others' shares of the weight undefined.
        force = super().force(particles)
        return torch.where(align(particles.log_own.isfinite().all(1), force), force, 0)

    def total(self, values: Tensor) -> Tensor:
        return super().total(values).sum(1, keepdim=True)

    def _weight_force(self, particles: Particles) -> Tensor:
        slope = super()._weight_force(particles)
        return align(normalise(self.log_weight(particles)), slope).to(slope.dtype) * slope
