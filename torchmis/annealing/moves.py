"""The built-in transitions. A new Metropolis move needs only `propose`."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling

from torchmis.annealing.chain import Chain, for_graphs
from torchmis.annealing.densities import ParticleDensity
from torchmis.annealing.metric import Metric
from torchmis.annealing.path import Particles
from torchmis.annealing.transition import Density, Transition
from torchmis.estimators.base import Task
from torchmis.ops import checks
from torchmis.ops.compiling import compiled, is_learning, is_wanted
from torchmis.ops.logspace import zero_if_undefined
from torchmis.ops.shapes import align, choose, map_fields

# A bound on the change of velocity. It keeps a diverging trajectory finite, and stays reversible.
_MAX_KICK = 10.0
# No uniform draw is below e to this power, and exponentials that underflow are slow.
_NEVER = -70.0
_KNOTS = 4  # of the learned factors: few, since the gradient of a step size is noisy
_STEP_RANGE = (-0.45, 0.35)  # of the log of a tuned step, about its centre


State = TypeVar("State", bound=Any)  # with points `x`
Proposed = tuple[Particles, Tensor | None] | tuple[Particles, Tensor, Tensor]
"""Particles, the log Hastings ratio or `None`, and the log-probability of any discrete choice."""
Proposer = Callable[[ParticleDensity, Particles, Metric], Proposed]
Step = Callable[[Tensor, Density], Any]


class Moved(NamedTuple):
    """The outcome of one or more steps."""

    particles: Any  # of the kind that it was given
    acceptance: Tensor  # [R, N] or [R, 1], the mean probability of accepting
    score: Tensor | None = None  # the log-probability of the decisions, when learning
    log_increments: Tensor | None = None  # of the weights, if the density was not left invariant


class Move(Transition):
    """A transition that pilots can tune, applied `steps` times at each temperature.

    Args:
        steps: how many times.
        step_size: the scale of a step in every coordinate. `None` tunes one for each coordinate
            and temperature, on a pilot run that is thrown away.
        covariance: `[d, d]`, the shape of the steps, for a target whose coordinates correlate.
            Tuned steps otherwise take the shape of a full covariance that the pool shares.
        learn: let `EstimationModule` train factors on the step sizes, from the first temperature
            to the last.
    """

    needs_gradient = False
    is_weighted = False
    """Whether it returns a log ratio."""
    is_ours = True
    calls = 1
    """The evaluations that one step takes."""
    ideal_acceptance = 0.3
    ideal_step = (2.38, 1 / 2)
    """(c, p): on a unit Gaussian in d dimensions the best step is near c / dᵖ."""
    largest_share: float | None = None
    """For a move on discrete sites, whose step is the share of them that it may change."""

    def __init__(
        self,
        steps: int,
        step_size: float | None = None,
        covariance: Any = None,
        *,
        learn: bool = False,
    ) -> None:
        super().__init__()
        self.steps = checks.whole_number("steps", steps)
        self.step_size = (
            None if step_size is None else checks.positive_number("step_size", step_size)
        )
        self.basis = None if covariance is None else _cholesky(covariance)
        self.log_factors = nn.Parameter(torch.zeros(_KNOTS, dtype=torch.float64)) if learn else None

    def for_task(self, task: Task, may_probe: bool = True) -> "Move":
        """The move to make on this task. Finding that out takes calls only if it `may_probe`."""
        return self

    def stand_in(self, task: Task) -> "Move":
        """The Metropolis move with which pilots walk the path."""
        return self

    def adjusted(self, metrics: list[Metric], device: torch.device) -> list[Metric]:
        """The metrics of a path with their learned factors, which are linear between knots."""
        if self.log_factors is None or not metrics:
            return metrics
        knots = self.log_factors.to(device)
        logs = between_knots(knots, evenly(len(metrics), device))
        pairs = zip(metrics, logs.exp(), strict=True)
        return [metric._replace(scale=metric.scale * factor) for metric, factor in pairs]

    def step_sizes(self, metrics: list[Metric], device: torch.device) -> Tensor:
        """At each temperature, as a geometric mean over the coordinates."""
        scales = (torch.as_tensor(one.scale) for one in self.adjusted(metrics, device))
        return torch.stack([scale.log().mean().exp() for scale in scales])

    @property
    def claims_invariance(self) -> bool:
        """Whether it is a user's step that returns only points, and so needs a test."""
        return not (self.is_ours or self.is_weighted)

    @property
    def tuned(self) -> bool:
        """Whether a pilot run must find the step sizes."""
        return self.step_size is None

    @property
    def compiles(self) -> bool:
        """Whether a step may be one graph, if that is wanted."""
        return True

    def extra_repr(self) -> str:
        return f"steps={self.steps}, step_size={self.step_size}"

    def propose(self, density: ParticleDensity, particles: Particles, metric: Metric) -> Proposed:
        """Proposed particles, and the log Hastings ratio unless the proposal is symmetric."""
        raise NotImplementedError

    def proposer(self, turn: int) -> Proposer:
        """What proposes a path's step number `turn`, for a move that has several ways."""
        return self.propose

    def on_turn(self, turn: int) -> Step:
        """`forward`, for that step."""
        return partial(self.forward, propose=self.proposer(turn))

    def forward(self, x: Tensor, density: Density, propose: Proposer | None = None) -> Tensor:
        """One Metropolis step."""
        metric = density.metric if density.is_ours else self._own_metric(x, density.metric)
        chain = self.step(propose or self.propose, density.of, density.chain_at(x), metric)
        return density.points_of(chain)

    def run(
        self, density: ParticleDensity, particles: Particles, metric: Metric, steps: int
    ) -> Moved:
        """So many steps. With `compile=True` each is one graph."""
        log_prob = density.log_prob(particles)
        if self.tuned and not self.is_weighted:
            # Varied step sizes serve modes and labels of different widths, and break cycles.
            spread = torch.empty_like(log_prob, dtype=density.path.draws.components.dtype)
            spread = align(spread.uniform_(*_STEP_RANGE).exp_(), particles.x)
            metric = metric._replace(scale=metric.scale * spread)
        chain = Chain(particles, log_prob, torch.zeros_like(log_prob), torch.zeros_like(log_prob))
        turns, total = list(itertools.islice(density.path.turns, steps)), None
        if is_wanted():
            chain, metric = for_graphs(density.path, chain, metric, is_first=not turns[0])
        take = partial(compiled, _take) if self.compiles else _take
        for turn in turns:
            chain, gain = take(self.on_turn(turn), density, chain, metric, self.is_ours)
            total = total if gain is None else gain + (0 if total is None else total)
        score = chain.score if chain.score.requires_grad else None
        return Moved(chain.particles, chain.acceptance / steps, score, total)

    def step(
        self, propose: Proposer, density: ParticleDensity, chain: Chain, metric: Metric
    ) -> Chain:
        """Propose, evaluate and decide."""
        proposed, log_hastings, *log_choice = propose(density, chain.particles, metric)
        log_prob, score = density.log_prob(proposed), chain.score
        log_ratio = log_prob - chain.log_prob
        if log_hastings is not None:
            log_ratio = log_ratio + log_hastings
        accepted, probability = metropolis(log_ratio)
        if log_ratio.requires_grad:
            score = sum(log_choice, score + _log_decision(accepted, log_ratio))
        return Chain(
            map_fields(Tensor.contiguous, choose(accepted, proposed, chain.particles)),
            torch.where(accepted, log_prob, chain.log_prob),
            chain.acceptance + probability,
            score,
        )

    def _own_metric(self, x: Tensor, outer: Metric) -> Metric:
        if self.step_size is None:
            raise ValueError(f"inside another Transition, {type(self).__name__} needs a step_size")
        basis = None if self.basis is None else self.basis.to(x)
        return Metric(self.step_size, outer.support, basis)


class RandomWalk(Move):
    """Gaussian random-walk Metropolis. It needs no gradient, and rounds its steps on a lattice.

    The arguments are those of every move: `steps` at each temperature; a `step_size`, tuned if
    `None`; optionally the `covariance` of the steps; and whether to `learn` their sizes.
    """

    def __init__(
        self,
        steps: int = 10,
        step_size: float | None = None,
        covariance: Any = None,
        *,
        learn: bool = False,
    ) -> None:
        super().__init__(steps, step_size, covariance, learn=learn)

    def propose(
        self, density: ParticleDensity, particles: Particles, metric: Metric
    ) -> tuple[Particles, None]:
        x = metric.step(particles.x, metric.noise_like(particles.x))
        return density.visit(particles, x), None


class HMC(Move):
    """Hamiltonian Monte Carlo (Duane et al. 1987), with `leapfrog` steps of `step_size` in each."""

    needs_gradient = True
    ideal_acceptance = 0.75
    ideal_step = (1.2, 1 / 4)

    def __init__(
        self,
        steps: int = 2,
        leapfrog: int = 5,
        step_size: float | None = None,
        covariance: Any = None,
        *,
        learn: bool = False,
    ) -> None:
        super().__init__(steps, step_size, covariance, learn=learn)
        self.leapfrog = self.calls = checks.whole_number("leapfrog", leapfrog)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, leapfrog={self.leapfrog}"

    def propose(
        self, density: ParticleDensity, particles: Particles, metric: Metric
    ) -> tuple[Particles, Tensor]:
        visit = partial(density.visit, particles)
        proposed, lost = velocity_verlet(particles, visit, density.gradient, metric, self.leapfrog)
        return proposed, density.total(lost)


class MALA(HMC):
    """Langevin proposals x + ε²∇/2 + ε·noise, where ε is `step_size` (Roberts and Tweedie 1996)."""

    # Above the usual 0.57, which suits equilibrium: particles that lag behind need shorter steps.
    ideal_acceptance = 0.75
    ideal_step = (1.4, 1 / 6)

    def __init__(
        self,
        steps: int = 5,
        step_size: float | None = None,
        covariance: Any = None,
        *,
        learn: bool = False,
    ) -> None:
        super().__init__(steps, 1, step_size, covariance, learn=learn)


def _take(
    step: Step, of: ParticleDensity, chain: Chain, metric: Metric, is_ours: bool
) -> tuple[Chain, Tensor | None]:
    """The chain after one step, and what that adds to the log-weights."""
    density = Density(of, chain, metric, is_ours)
    found = step(density.points_of(chain), density)
    x, log_ratio = found if isinstance(found, tuple) else (found, None)
    after = density.chain_at(x)
    if is_compiling() and not (is_ours and log_ratio is None):
        # Views and repeats among a graph's outputs get wrong gradients in torch 2.13.
        after = Chain(map_fields(Tensor.clone, after.particles), *map(Tensor.clone, after[1:]))
    if log_ratio is None:
        return after, None
    log_ratio = (log_ratio if is_learning() else log_ratio.detach()).view_as(chain.log_prob)
    return after, zero_if_undefined(after.log_prob - chain.log_prob + log_ratio)


def evenly(count: int, device: torch.device) -> Tensor:
    """So many places along a path."""
    return torch.linspace(0, 1, count, dtype=torch.float64, device=device)


def between_knots(table: Tensor, places: Tensor) -> Tensor:
    """Linear between the rows of `table`, which lie evenly from 0 to 1."""
    # `interpolate` has no deterministic gradient on CUDA.
    knots = torch.arange(len(table), device=table.device)
    shares = (1 - (places[..., None] * (len(table) - 1) - knots).abs()).clamp(min=0)
    return torch.tensordot(shares.to(table.dtype), table, 1)


def metropolis(log_ratio: Tensor) -> tuple[Tensor, Tensor]:
    """Which proposals are accepted, and the probability of that. A ratio that is NaN never is."""
    probability = zero_if_undefined(log_ratio.detach()).clamp(_NEVER, 0).exp_()
    return 1 - torch.rand_like(probability, dtype=torch.float32) <= probability, probability


def velocity_verlet(
    start: State,
    visit: Callable[[Tensor], State],
    gradient: Callable[[State], Tensor],
    metric: Metric,
    steps: int,
) -> tuple[State, Tensor]:
    """From a fresh velocity: the trajectory's end, and the kinetic energy lost by coordinate."""
    initial = metric.noise_like(start.x)
    end, velocity = leapfrog(start, initial, visit, gradient, metric, steps)
    return end, (initial.square() - velocity.square()) / 2


def leapfrog(
    start: State,
    velocity: Tensor,
    visit: Callable[[Tensor], State],
    gradient: Callable[[State], Tensor],
    metric: Metric,
    steps: int,
) -> tuple[State, Tensor]:
    """The position and the velocity after so many steps."""

    def kick(at: State) -> Tensor:
        return metric.kick(gradient(at)).clamp(-_MAX_KICK, _MAX_KICK)

    velocity, end = velocity + kick(start) / 2, start
    for remaining in reversed(range(steps)):
        end = visit(metric.step(end.x, velocity))
        velocity = velocity.add(kick(end), alpha=1 if remaining else 0.5)
    return end, velocity


def _log_decision(accepted: Tensor, log_ratio: Tensor) -> Tensor:
    log_ratio = zero_if_undefined(log_ratio).clamp(max=0)
    # A rejection that was nearly impossible would have an unbounded gradient.
    log_rejection = (-log_ratio.clamp(max=-1e-3).expm1()).log()
    return torch.where(accepted, log_ratio.clamp(min=_NEVER), log_rejection)


def _cholesky(covariance: Any) -> Tensor:
    matrix = torch.as_tensor(covariance, dtype=torch.float64, device="cpu").detach()
    if matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]:
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return factor
    raise ValueError(
        f"covariance must be a positive definite [d, d] matrix, got shape {list(matrix.shape)}"
    )
