"""The one way to write a step of annealing, and the density that the step sees."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

from torchmis.annealing.chain import Chain
from torchmis.annealing.densities import ParticleDensity
from torchmis.annealing.metric import Metric
from torchmis.annealing.path import Particles
from torchmis.ops.checks import kind_of
from torchmis.ops.devices import is_on_host
from torchmis.ops.gradients import value_and_gradient
from torchmis.ops.logspace import zero_if_undefined

_REMEMBERED = 4  # batches of points, of the latest


class Transition(nn.Module):
    """A step of annealing. Subclass it, and pass it as `move=`.

    `EstimationModule` and `log_z` train any parameters that it has.

    >>> class Walk(Transition):
    ...     def forward(self, x, density):
    ...         new = x + torch.randn_like(x)
    ...         chance = (density.log_prob(new) - density.log_prob(x)).exp()
    ...         return torch.where(torch.rand_like(chance) < chance, new, x)
    """

    def forward(self, x: Tensor, density: "Density") -> Tensor | tuple[Tensor, Tensor]:
        """One step from the points `x[B, ...]`.

        Returns:
            The new points, if the step leaves `density` invariant. Otherwise also `log_ratio[B]`:
            log backward(x | new) − log forward(new | x), or log \\|det J\\| for a map (Del Moral,
            Doucet and Jasra 2006). The backward step must stay where the density is above 0.
        """
        raise NotImplementedError


class _Visit(NamedTuple):
    """Points that were evaluated, and the tensor by which a transition knows them."""

    x: Tensor
    marks: tuple[int, bool, bool] | None
    particles: Particles
    log_prob: Tensor


class Density:
    """What a `Transition` moves under. Row b has a density of its own, so keep the rows in order.

    Attributes:
        beta: the inverse temperature, a tensor with no dimensions.
        step: which temperature this is, counted from 0.
    """

    def __init__(self, of: ParticleDensity, chain: Chain, metric: Metric, is_ours: bool) -> None:
        """A transition that `is_ours` asks only about the latest points."""
        self.of, self.beta, self.metric, self.is_ours = of, of.beta, metric, is_ours
        self.start, self.wants_gradient, self.visits = chain.particles, False, 0
        # These lists change in place: in training, a graph of torch 2.13 can lose an assignment.
        self._known: list[_Visit] = []
        self._sums = [chain.acceptance, chain.score]

    @property
    def step(self) -> int:
        return self.of.step

    def log_prob(self, x: Tensor) -> Tensor:
        """`[B]`, in float64 and up to a constant."""
        return zero_if_undefined(self._visit(x).log_prob).flatten()

    def gradient(self, x: Tensor) -> Tensor:
        """Of `log_prob`, shaped like `x`."""
        self.wants_gradient = True
        if self.of.path.grads:
            return self.of.gradient(self._visit(x).particles).flatten(0, 1)
        return value_and_gradient(self.log_prob, x)[1]

    def chain_at(self, x: Tensor) -> Chain:
        """These points, with all that is evaluated at them, and the sums over the steps so far."""
        visit = self._visit(x)
        return Chain(visit.particles, visit.log_prob, *self._sums)

    def points_of(self, chain: Chain) -> Tensor:
        """The inverse. Asking for the density at these very points then costs no call."""
        x = chain.particles.x if self.is_ours else chain.particles.x.flatten(0, 1).clone()
        self._sums[0], self._sums[1] = chain.acceptance, chain.score
        return self._remember(x, chain.particles, chain.log_prob).x

    @property
    def acceptance(self) -> Tensor:
        """The sum over the steps so far."""
        return self._sums[0]

    def count_acceptance(self, total: Tensor) -> None:
        """Replace that."""
        self._sums[0] = total

    def require_points(self, x: Any, what: str) -> None:
        """Raise unless `x` is a point for each row."""
        shape = self.start.x.flatten(0, 1).shape
        if not isinstance(x, Tensor) or x.shape != shape:
            got = f"shape {list(x.shape)}" if isinstance(x, Tensor) else kind_of(x)
            raise ValueError(f"{what} points of shape {list(shape)}, like x, got {got}")

    def _visit(self, x: Tensor) -> _Visit:
        self.visits += 1
        if self.is_ours:
            return self._known[0]
        for visit in () if is_compiling() else self._known:  # a graph cannot tell a change
            if x is visit.x and _is_unchanged(visit):
                return visit
        self.require_points(x, "A Transition must ask the density for")
        copy = x.to(self.start.x.dtype, copy=True).reshape(self.start.x.shape)
        particles = self.of.visit(self.start, copy if torch.is_grad_enabled() else copy.detach())
        return self._remember(x, particles, self.of.log_prob(particles))

    def _remember(self, x: Tensor, particles: Particles, log_prob: Tensor) -> _Visit:
        visit = _Visit(x, None if self.is_ours else _marks(x), particles, log_prob)
        self._known.insert(0, visit)
        if len(self._known) > _REMEMBERED:
            self._known.pop()
        return visit


def _is_unchanged(visit: _Visit) -> bool:
    """A write through NumPy leaves no mark."""
    return visit.marks == _marks(visit.x) and (
        not is_on_host(visit.x) or torch.equal(visit.x, visit.particles.x.flatten(0, 1))
    )


def _marks(x: Tensor) -> tuple[int, bool, bool] | None:
    return None if is_compiling() else (x._version, x.requires_grad, torch.is_grad_enabled())
