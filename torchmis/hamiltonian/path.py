"""The geometric path from a reference to the posterior, and Hamiltonian moves along it."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchmis.annealing.metric import Metric
from torchmis.annealing.moves import Moved, leapfrog, metropolis
from torchmis.hamiltonian.reference import Gaussian, Reference, log_density, log_normal
from torchmis.model.model import Model
from torchmis.ops.logspace import zero_if_undefined
from torchmis.ops.shapes import choose

LONGEST_STEP = math.pi / 2
"""It takes a standard normal to an independent draw."""

_JITTER = 0.2  # a step is shorter by e to this times a squared exponential, so that some suit necks
_FRICTION = 1.5  # over one trajectory; near it, squares of the coordinates forget fastest


class Draws(NamedTuple):
    """Points `[..., d]` in the model's coordinates, with the log posterior and its gradient."""

    x: Tensor
    log_p: Tensor
    grad: Tensor


class Particles(NamedTuple):
    """The same, as the reference sees them."""

    x: Tensor  # in its white coordinates
    log_white: Tensor  # the log posterior there
    white_grad: Tensor
    point: Tensor
    log_p: Tensor
    grad: Tensor

    @property
    def log_ratio(self) -> Tensor:
        """Of the posterior to the reference. Far from that, it rounds the posterior away."""
        return zero_if_undefined(self.log_white - log_normal(self.x))

    @property
    def ratio_slope(self) -> Tensor:
        """The length of that ratio's gradient."""
        return (self.white_grad + self.x).norm(dim=-1)

    @property
    def draws(self) -> Draws:
        """What holds under any reference."""
        return Draws(self.point, self.log_p, self.grad)


class Cell(NamedTuple):
    """One mode's part of the space: where its own of these Gaussians is the highest."""

    gaussians: tuple[Gaussian, ...] = ()
    own: int = 0

    def owners(self, x: Tensor) -> Tensor:
        """The cell that each point is in."""
        return torch.stack([log_density(one, x) for one in self.gaussians]).argmax(0)


@dataclasses.dataclass(frozen=True)
class Path:
    """reference^(1-β) × posterior^β within a cell. Tensors are `[G, N, ...]`, and β `[G, 1]`."""

    model: Model
    reference: Reference
    cell: Cell

    def visit(self, z: Tensor) -> Particles:
        """Evaluate the model at these white coordinates."""
        x, log_volume = self.reference.colour(z)
        points, grad = self.model.evaluate_with_gradient(x.flatten(0, -2))
        log_p = points.log_density().view(z.shape[:-1])
        if self.cell.gaussians:
            log_p = log_p.masked_fill(self.cell.owners(x) != self.cell.own, -math.inf)
        return self._particles(z, log_volume, Draws(x, log_p, grad.view_as(x)))

    def place(self, draws: Draws) -> Particles:
        """Points that have been evaluated already."""
        z = self.reference.whiten(draws.x)
        return self._particles(z, self.reference.colour(z)[1], draws)

    def retemper(self, particles: Particles, beta: Tensor) -> Particles:
        """Nothing in them depends on the temperature."""
        return particles

    def log_weight(self, particles: Particles, beta: Tensor) -> Tensor:
        """The log of the tempered density over the reference's."""
        return (beta * particles.log_ratio).where(beta > 0, 0)

    def move(
        self, start: Particles, velocity: Tensor, beta: Tensor, step: Tensor, leaps: int
    ) -> tuple[Moved, Tensor]:
        """`leaps` steps of about this size, and the final velocity, which a rejection reverses.

        With these sines and cosines the leapfrog follows the reference exactly, as a rotation, so
        only the misfit limits the step (Shahbaba et al. 2014).
        """
        shrink = (-_JITTER * torch.empty_like(start.log_p).exponential_().square()).exp()
        angle = (step.clamp(max=LONGEST_STEP) * shrink)[..., None]
        stiffness, metric = (angle / 2).cos() ** -2, Metric(angle.sin(), constraints.real)

        def gradient(at: Particles) -> Tensor:
            return stiffness * (-at.x).lerp(at.white_grad, beta[..., None])

        def log_prob(at: Particles, velocity: Tensor) -> Tensor:
            own = (beta * at.log_white).where(beta > 0, 0)
            return own + (1 - beta) * log_normal(at.x) + log_normal(velocity)

        end, final = leapfrog(start, velocity, self.visit, gradient, metric, leaps)
        accepted, chance = metropolis(log_prob(end, final) - log_prob(start, velocity))
        moved = Moved(choose(accepted, end, start), chance)
        return moved, final.where(accepted[..., None], -velocity)

    def sample(self, chains: Particles, step: Tensor, leaps: int, parts: int = 1) -> Moved:
        """One move of Hamiltonian Monte Carlo on the posterior, with each step cut in `parts`."""
        velocity, beta = torch.randn_like(chains.x), step.new_ones(())
        return self.move(chains, velocity, beta, step / parts, leaps * parts)[0]

    def _particles(self, z: Tensor, log_volume: Tensor, draws: Draws) -> Particles:
        grad = self.reference.pull(draws.x, draws.grad)
        log_white = zero_if_undefined(draws.log_p + log_volume)
        return Particles(z, log_white, grad.where(grad.isfinite(), -z), *draws)


@dataclasses.dataclass
class Persistent:
    """Single steps that keep most of their velocity (Horowitz 1991), so β can change at each."""

    path: Path
    duration: Tensor  # of the trajectories that it stands for
    velocity: Tensor

    def __call__(self, particles: Particles, beta: Tensor, step: Tensor, before: Tensor) -> Moved:
        """Friction acts between the step `before` and this one, alike in both directions."""
        kept = (-_FRICTION * (before + step)[..., None] / 2 / self.duration).exp()
        velocity = kept * self.velocity + (1 - kept**2).sqrt() * torch.randn_like(self.velocity)
        moved, self.velocity = self.path.move(particles, velocity, beta, step, 1)
        return moved
