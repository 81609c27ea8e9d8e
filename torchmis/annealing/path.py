"""The weights w_β that lead from 1/N at β = 0 to a weighting's own at β = 1."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchmis.annealing.surrogate import Surrogate
from torchmis.estimators.base import LogTarget, Weighting
from torchmis.ops.compiling import is_learning, is_wanted
from torchmis.ops.devices import is_on_host
from torchmis.ops.gradients import (
    finite_or_zero,
    gradients,
    tracked,
    value_and_gradient,
    with_finite_gradient,
)
from torchmis.ops.logspace import Power, log_power, zero_if_undefined
from torchmis.ops.shapes import align
from torchmis.ops.tiles import recomputed
from torchmis.proposals.components import Labelled
from torchmis.proposals.draws import Denominator, Draws, LabelledPoints

PATHS = ("geometric", "semi-geometric")

_STORED_TERMS = 16


class Particles(NamedTuple):
    """Labelled points with all that was evaluated at them, so that nothing is evaluated twice."""

    x: Tensor  # [R, N, *event_shape]
    slots: Tensor  # [R, N]
    log_target: Tensor  # [R, N]
    target_grad: Tensor | None  # like x, for gradient moves
    log_own: Tensor
    own_grad: Tensor | None
    log_denominator: Tensor
    denominator_grad: Tensor | None
    momentum: Tensor | None = None  # [R, N, d], for a move that keeps part of it

    @property
    def points(self) -> LabelledPoints:
        """The particles as a weighting sees them."""
        return LabelledPoints(self.x, self.slots, self.log_own)


class Path:
    """w_β = (N π̃ / D)^β / N if geometric, and π̃^β / D_β, tempered term by term, if not."""

    def __init__(
        self,
        target: LogTarget,
        draws: Draws,
        weighting: Weighting | Surrogate,
        kind: str,
        grads: bool,
        stays_inside: bool = False,
    ) -> None:
        """`stays_inside` says that the move proposes only points of the components' kind."""
        self.stays_inside = stays_inside or draws.components.positive_everywhere
        self.turns = itertools.count()  # for a move that takes parts of a point in turn
        self.target, self.weighting = target, weighting
        self.draws = draws = draws.for_graphs() if is_wanted() else draws
        self._denominator = weighting.bind(draws)
        self.geometric, self.grads = kind == "geometric", grads
        self.log_size = math.log(draws.num_samples)
        self._labelled: tuple[Tensor, Labelled] | None = None

    @property
    def denominator(self) -> Denominator:
        """A graph binds it anew, so that its only tables of K_eff are those of the draws."""
        return self.weighting.bind(self.draws) if is_compiling() else self._denominator

    def start(self, beta: Tensor, x: Tensor | None = None) -> Particles:
        """The draws themselves, or their labels at `x`."""
        x, slots = self.draws.x if x is None else x, self.draws.slots
        return Particles(x, slots, *self._target_part(x), *self._proposal_part(x, slots, beta))

    def visit(self, current: Particles, x: Tensor, beta: Tensor) -> Particles:
        """The same labels at other points. The target never sees one outside its component."""
        slots = current.slots
        if self.stays_inside:
            return Particles(x, slots, *self._target_part(x), *self._proposal_part(x, slots, beta))
        with torch.no_grad():
            inside = self.draws.at(x, slots).log_own.isfinite()
        safe = x if is_on_host(x) and inside.all() else x.where(align(inside, x), current.x)
        found = Particles(
            x, slots, *self._target_part(safe), *self._proposal_part(safe, slots, beta)
        )
        return found._replace(log_own=found.log_own.masked_fill(~inside, -math.inf))

    def relabel(self, particles: Particles, slots: Tensor, beta: Tensor) -> Particles:
        """The same points under other labels."""
        kept = (particles.log_target, particles.target_grad)
        changed = self._proposal_part(particles.x, slots, beta)
        return Particles(particles.x, slots, *kept, *changed, particles.momentum)

    def retemper(self, particles: Particles, beta: Tensor) -> Particles:
        """The same particles, ready for another temperature."""
        return particles if self.geometric else self.relabel(particles, particles.slots, beta)

    def log_weight(self, particles: Particles, beta: Tensor) -> Tensor:
        """log w_β, for β above 0."""
        if not self.geometric:
            log_weight = log_power(particles.log_target, beta) - particles.log_denominator
            return zero_if_undefined(log_weight)
        log_ratio = zero_if_undefined(particles.log_target - particles.log_denominator)
        return log_power(log_ratio + self.log_size, beta) - self.log_size

    def log_density(self, particles: Particles, beta: Tensor) -> Tensor:
        """log(q_l w_β) up to a constant, for a move. It may be NaN where the density is 0."""
        if not self.geometric:
            return particles.log_own + self.log_weight(particles, beta)
        return particles.log_own + log_power(particles.log_target - particles.log_denominator, beta)

    def weight_grad(self, particles: Particles, beta: Tensor) -> Tensor:
        """The gradient of log w_β."""
        assert particles.target_grad is not None
        assert particles.denominator_grad is not None
        if self.geometric:
            return beta * (particles.target_grad - particles.denominator_grad)
        return beta * particles.target_grad - particles.denominator_grad

    def _target_part(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        if is_compiling() and is_learning() and x.requires_grad:
            # Inside the gradient, a hook would lose its second derivative in a graph of torch 2.11.
            x = with_finite_gradient(x)
        return value_and_gradient(self.target, x) if self.grads else (self.target(x), None)

    def _own(self, slots: Tensor) -> Labelled:
        """The particles' own components, which change only when their labels do."""
        if is_compiling():
            return self.draws.components.labelled(self.draws.keys.gather(1, slots))
        if self._labelled is None or self._labelled[0] is not slots:
            self._labelled = slots, self.draws.components.labelled(self.draws.keys.gather(1, slots))
        return self._labelled[1]

    def _proposal_part(
        self, x: Tensor, slots: Tensor, beta: Tensor
    ) -> tuple[Tensor, Tensor | None, Tensor, Tensor | None]:
        power: Power = None if self.geometric else beta
        if not self.grads:
            own = self._own(slots).log_prob(x).double()
            return own, None, self.denominator(LabelledPoints(x, slots, own), power), None
        own, own_grad = self._own(slots).with_gradient(x)
        own, learning = own.double(), torch.is_grad_enabled()

        def with_gradient(x: Tensor, own: Tensor, own_grad: Tensor) -> tuple[Tensor, Tensor]:
            """By the chain rule, since D may depend on x directly and through its own term."""
            with torch.enable_grad():
                points = LabelledPoints(tracked(x), slots, tracked(own))
                total = self.denominator(points, power)
                direct, by_own = gradients(total, (points.x, points.log_own), learning)
            grad = None if by_own is None else align(by_own, x).to(x.dtype) * own_grad
            if direct is not None:
                grad = direct if grad is None else direct + grad
            grad = torch.zeros_like(x) if grad is None else finite_or_zero(grad)
            return total if learning else total.detach(), grad

        if learning and not is_compiling() and self.draws.keys.shape[1] > _STORED_TERMS:
            # A differentiable gradient holds N·K_eff numbers, so it is recomputed, not stored.
            total, grad = recomputed(with_gradient, x, own, own_grad)
            return own, own_grad, total, grad
        return own, own_grad, *with_gradient(x, own, own_grad)
