"""The weights w_γ that lead from 1/N at γ = 0 to a weighting's own at γ = 1."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchmis.annealing.surrogate import Surrogate
from torchmis.estimators.base import LogTarget, Weighting
from torchmis.ops.compiling import is_learning, is_wanted
from torchmis.ops.gradients import (
    finite_or_zero,
    gradients,
    tracked,
    value_and_slope,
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
    target_slope: Tensor | None  # like x, for gradient moves
    log_own: Tensor
    own_slope: Tensor | None
    log_denominator: Tensor
    denominator_slope: Tensor | None

    @property
    def points(self) -> LabelledPoints:
        """The particles as a weighting sees them."""
        return LabelledPoints(self.x, self.slots, self.log_own)


class Path:
    """w_γ = (N π̃ / D)^γ / N if geometric, and π̃^γ / D_γ, tempered term by term, if not."""

    def __init__(
        self,
        target: LogTarget,
        draws: Draws,
        weighting: Weighting | Surrogate,
        kind: str,
        slopes: bool,
        stays_inside: bool = False,
    ) -> None:
        """`stays_inside` says that the move proposes only points of the components' kind."""
        self.stays_inside = stays_inside or draws.components.positive_everywhere
        self.turns = itertools.count()  # for a move that takes parts of a point in turn
        self.target, self.weighting = target, weighting
        self.draws = draws = draws.for_graphs() if is_wanted() else draws
        self._denominator = weighting.bind(draws)
        self.geometric, self.slopes = kind == "geometric", slopes
        self.log_size = math.log(draws.num_samples)
        self._labelled: tuple[Tensor, Labelled] | None = None

    @property
    def denominator(self) -> Denominator:
        """A graph binds it anew, so that its only tables of K_eff are those of the draws."""
        return self.weighting.bind(self.draws) if is_compiling() else self._denominator

    def start(self, gamma: Tensor, x: Tensor | None = None) -> Particles:
        """The draws themselves, or their labels at `x`."""
        x, slots = self.draws.x if x is None else x, self.draws.slots
        return Particles(x, slots, *self._target_part(x), *self._proposal_part(x, slots, gamma))

    def visit(self, current: Particles, x: Tensor, gamma: Tensor) -> Particles:
        """The same labels at other points. The target never sees one outside its component."""
        slots = current.slots
        if self.stays_inside:
            return Particles(x, slots, *self._target_part(x), *self._proposal_part(x, slots, gamma))
        with torch.no_grad():
            inside = self.draws.at(x, slots).log_own.isfinite()
        safe = torch.where(align(inside, x), x, current.x)
        found = Particles(
            x, slots, *self._target_part(safe), *self._proposal_part(safe, slots, gamma)
        )
        return found._replace(log_own=found.log_own.masked_fill(~inside, -math.inf))

    def relabel(self, particles: Particles, slots: Tensor, gamma: Tensor) -> Particles:
        """The same points under other labels."""
        kept = (particles.log_target, particles.target_slope)
        return Particles(particles.x, slots, *kept, *self._proposal_part(particles.x, slots, gamma))

    def retemper(self, particles: Particles, gamma: Tensor) -> Particles:
        """The same particles, ready for another temperature."""
        return particles if self.geometric else self.relabel(particles, particles.slots, gamma)

    def log_weight(self, particles: Particles, gamma: Tensor) -> Tensor:
        """log w_γ, for γ above 0."""
        if not self.geometric:
            log_weight = log_power(particles.log_target, gamma) - particles.log_denominator
            return zero_if_undefined(log_weight)
        log_ratio = zero_if_undefined(particles.log_target - particles.log_denominator)
        return log_power(log_ratio + self.log_size, gamma) - self.log_size

    def log_density(self, particles: Particles, gamma: Tensor) -> Tensor:
        """log(q_l w_γ) up to a constant, for a move. It may be NaN where the density is 0."""
        if not self.geometric:
            return particles.log_own + self.log_weight(particles, gamma)
        return particles.log_own + log_power(
            particles.log_target - particles.log_denominator, gamma
        )

    def weight_slope(self, particles: Particles, gamma: Tensor) -> Tensor:
        """The gradient of log w_γ."""
        assert particles.target_slope is not None
        assert particles.denominator_slope is not None
        if self.geometric:
            return gamma * (particles.target_slope - particles.denominator_slope)
        return gamma * particles.target_slope - particles.denominator_slope

    def _target_part(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        if is_compiling() and is_learning() and x.requires_grad:
            # Inside the slope, a hook would lose its second derivative in a graph of torch 2.11.
            x = with_finite_gradient(x)
        return value_and_slope(self.target, x) if self.slopes else (self.target(x), None)

    def _own(self, slots: Tensor) -> Labelled:
        """The particles' own components, which change only when their labels do."""
        if is_compiling():
            return self.draws.components.labelled(self.draws.keys.gather(1, slots))
        if self._labelled is None or self._labelled[0] is not slots:
            self._labelled = slots, self.draws.components.labelled(self.draws.keys.gather(1, slots))
        return self._labelled[1]

    def _proposal_part(
        self, x: Tensor, slots: Tensor, gamma: Tensor
    ) -> tuple[Tensor, Tensor | None, Tensor, Tensor | None]:
        power: Power = None if self.geometric else gamma
        if not self.slopes:
            own = self._own(slots).log_prob(x).double()
            return own, None, self.denominator(LabelledPoints(x, slots, own), power), None
        own, own_slope = self._own(slots).with_slope(x)
        own, learning = own.double(), torch.is_grad_enabled()

        def with_slope(x: Tensor, own: Tensor, own_slope: Tensor) -> tuple[Tensor, Tensor]:
            """By the chain rule, since D may depend on x directly and through its own term."""
            with torch.enable_grad():
                points = LabelledPoints(tracked(x), slots, tracked(own))
                total = self.denominator(points, power)
                direct, by_own = gradients(total, (points.x, points.log_own), learning)
            slope = None if by_own is None else align(by_own, x).to(x.dtype) * own_slope
            if direct is not None:
                slope = direct if slope is None else direct + slope
            slope = torch.zeros_like(x) if slope is None else finite_or_zero(slope)
            return total if learning else total.detach(), slope

        if learning and not is_compiling() and self.draws.keys.shape[1] > _STORED_TERMS:
            # A differentiable slope holds N·K_eff numbers, so it is recomputed, not stored.
            total, slope = recomputed(with_slope, x, own, own_slope)
            return own, own_slope, total, slope
        return own, own_slope, *with_slope(x, own, own_slope)
