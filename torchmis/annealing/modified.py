"""Algorithm 2, in which every particle is annealed on its own, with or without resampling."""

from typing import Any

import torch
from torch import Tensor

from torchmis.annealing import gibbs
from torchmis.annealing.base import Annealed
from torchmis.annealing.densities import ParticleDensity
from torchmis.annealing.moves import Move
from torchmis.annealing.plan import Plan
from torchmis.annealing.surrogate import Surrogate
from torchmis.annealing.trace import Trace
from torchmis.estimators.base import Task, Weighted, Weighting
from torchmis.estimators.findings import Finding, Summary
from torchmis.ops import checks
from torchmis.ops.counting import systematic_indices
from torchmis.ops.devices import is_on_host
from torchmis.ops.logspace import effective_size, independent_error, normalise, zero_if_undefined
from torchmis.proposals.mixture import Mixture

_COLLAPSED_ESS = 5
_SURROGATE_BLOCK = 2**14  # points, below which the fixed cost of a move outweighs its work


class ModifiedAIS(Annealed):
    """Annealed importance sampling in which particle n moves under q_l(x) w(x, l)^γ.

    Args:
        weighting: `BalanceHeuristic()` by default, or any other but `Combined`.
        schedule: T for equal steps, the temperatures from 0 to 1, or a schedule object.
        path: `"geometric"` or `"semi-geometric"`.
        move: `MALA`, `HMC`, or by default `RandomWalk()`, and `DiscreteGibbs()` for its points.
        move_labels: also redraw each particle's label at each temperature. Needs a `Mixture`.
        surrogate: how many Gaussians, such as 16, stand in for the denominator during the moves,
            which then cost that much a point in place of K_eff. It is still unbiased. Needs a
            `Mixture` and the geometric path.
    """

    resample_below = 0.0

    def __init__(
        self,
        weighting: Weighting | None = None,
        schedule: Any = 21,
        path: str = "geometric",
        move: Move | None = None,
        *,
        move_labels: bool = False,
        surrogate: int | None = None,
    ) -> None:
        super().__init__(weighting, schedule, path, move)
        if isinstance(move, gibbs.CollapsedGibbs):
            raise ValueError("move=CollapsedGibbs works in StandardAIS only; use RandomWalk()")
        if surrogate is not None and path != "geometric":
            raise ValueError(f"surrogate needs path='geometric', got {path!r}")
        self.move_labels = move_labels
        self.surrogate = None if surrogate is None else checks.whole_number("surrogate", surrogate)
        self.fewest_points = 0 if surrogate is None else _SURROGATE_BLOCK

    def extra_repr(self) -> str:
        # A checkpoint knows its estimator by this text, so a default adds nothing to it.
        surrogate = "" if self.surrogate is None else f", surrogate={self.surrogate}"
        return f"{super().extra_repr()}, move_labels={self.move_labels}{surrogate}"

    def prepare(self, task: Task) -> Plan:
        for name in ("move_labels", "surrogate"):
            if getattr(self, name) and not isinstance(task.proposal, Mixture):
                raise TypeError(f"{name} needs a Mixture, but proposal is a JointProposal")
        return super().prepare(task)

    def fit_surrogate(self, task: Task) -> Surrogate | None:
        if self.surrogate is None or self.surrogate >= task.proposal.pool.components.size:
            return None
        assert isinstance(task.proposal, Mixture)
        return Surrogate.fitted(task.proposal, self.surrogate)

    def cost(self, num_labels: int, k_eff: float) -> float:
        if self.surrogate is None or self.surrogate >= num_labels:
            return super().cost(num_labels, k_eff)
        return self.weighting.cost(num_labels, k_eff) + self.evaluations() * self.surrogate

    def forward(self, task: Task, replicates: int, plan: Plan) -> Weighted:
        path = self.draw_path(task, replicates, plan)
        gammas, move = plan.temperatures[1:].unbind(), plan.move
        # Resampling and label moves have no gradient, so training leaves them out.
        exact = not torch.is_grad_enabled()
        particles, score = path.start(gammas[0]), None
        trace = Trace(plan.temperatures, path, particles, path.geometric and not plan.surrogate)
        log_weights = path.log_weight(particles, gammas[0])
        ancestors = torch.arange(task.num_samples, device=log_weights.device).repeat(replicates, 1)

        for step, metric in enumerate(move.adjusted(plan.metrics, plan.temperatures.device)):
            trace.weights(step, particles, log_weights)
            if self.resample_below and exact:
                survivors, log_weights = self._resample(log_weights)
                if survivors is not None:
                    particles, ancestors = particles.at(survivors), ancestors.gather(1, survivors)
            density = ParticleDensity(path, gammas[step])
            if self.move_labels and exact:
                particles = gibbs.move_labels(density, particles)
            moved = move(density, particles, metric, move.steps)
            trace.moves(step, particles, moved, log_weights.isfinite())

            particles = path.retemper(moved.particles, gammas[step + 1])
            before = density.log_weight(moved.particles)
            after = path.log_weight(particles, gammas[step + 1])
            log_weights = log_weights + zero_if_undefined(after - before)
            if moved.score is not None:
                score = moved.score + (0 if score is None else score)

        if plan.surrogate is not None:
            denominator = self.weighting.bind(path.draws)(particles.points, None)
            log_weights = zero_if_undefined(log_weights + particles.log_denominator - denominator)
        trace.weights(len(gammas) - 1, particles, log_weights)
        audits = trace.audits | self.weighting.audit(
            task, path.draws, particles.points, particles.log_target, log_weights
        )
        error = _error_by_family(log_weights, ancestors) if self.resample_below else None
        found = (particles.x, log_weights, audits, trace.columns, error, score)
        return Weighted(path.draws, *found, log_target=particles.log_target)

    def _resample(self, log_weights: Tensor) -> tuple[Tensor | None, Tensor]:
        """Survivors, or `None` if all do, and their weights. A replicate keeps its total weight."""
        size = log_weights.shape[1]
        due = (effective_size(log_weights) < self.resample_below * size)[:, None]
        everyone = torch.arange(size, device=log_weights.device)
        mean = log_weights.logsumexp(1, keepdim=True) - log_weights.new_full((), size).log()
        survivors = torch.where(due, systematic_indices(log_weights, size), everyone)
        if is_on_host(due) and not due.any():
            return None, log_weights
        return survivors, torch.where(due, mean, log_weights)


class AnnealedSMC(ModifiedAIS):
    """`ModifiedAIS` that resamples pairs (x, label), with the denominator frozen. Still unbiased.

    Args:
        resample_below: resample a replicate when its ESS falls below this share of N.
    """

    def __init__(
        self,
        weighting: Weighting | None = None,
        schedule: Any = 21,
        path: str = "geometric",
        move: Move | None = None,
        resample_below: float = 0.5,
        *,
        move_labels: bool = False,
        surrogate: int | None = None,
    ) -> None:
        super().__init__(
            weighting, schedule, path, move, move_labels=move_labels, surrogate=surrogate
        )
        self.resample_below = checks.fraction("resample_below", resample_below)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, resample_below={self.resample_below}"

    def diagnose(self, summary: Summary) -> list[Finding]:
        findings, lowest = super().diagnose(summary), summary.trace["ess"].min(0)
        if lowest.values < min(_COLLAPSED_ESS, summary.num_samples / 10):
            text = (
                f"The ESS falls to {lowest.values:.1f} at temperature "
                f"{summary.trace['temperature'][lowest.indices]:.3g}, which resampling then hides. "
                "Use more temperatures, or AdaptiveSchedule."
            )
            findings.append(Finding(text))
        return findings


def _error_by_family(log_weights: Tensor, ancestors: Tensor) -> Tensor:
    """Descendants of different first draws are nearly independent, whereas siblings are not."""
    shares = normalise(log_weights.detach())
    families = torch.zeros_like(shares).scatter_add_(1, ancestors, shares)
    return independent_error(effective_size(families.log()), shares.shape[1])
