"""Algorithm 2, in which every particle is annealed on its own, with or without resampling."""

from functools import partial
from typing import Any

import torch

from torchmis.annealing import gibbs
from torchmis.annealing.base import Annealed
from torchmis.annealing.densities import ParticleDensity
from torchmis.annealing.metric import Metric
from torchmis.annealing.moves import Moved
from torchmis.annealing.path import Particles
from torchmis.annealing.plan import Plan
from torchmis.annealing.smc import Population, reweight, smc_step
from torchmis.annealing.surrogate import Surrogate
from torchmis.annealing.trace import Trace
from torchmis.annealing.transition import Transition
from torchmis.estimators.base import Task, Weighted, Weighting
from torchmis.estimators.findings import Finding, Summary
from torchmis.ops import checks
from torchmis.ops.logspace import zero_if_undefined
from torchmis.proposals.mixture import Mixture

_COLLAPSED_ESS = 5
_SURROGATE_BLOCK = 2**14  # points, below which the fixed cost of a move outweighs its work


class ModifiedAIS(Annealed):
    """Annealed importance sampling in which particle n moves under q_l(x) w(x, l)^β.

    Args:
        weighting: `BalanceHeuristic()` by default, or any other but `Combined`.
        schedule: T for equal steps, the temperatures from 0 to 1, or a schedule object.
        path: `"geometric"` or `"semi-geometric"`.
        move: `MALA`, `HMC`, `Langevin` or your own `Transition`. By default `RandomWalk()`, and
            `DiscreteGibbs()` for its points.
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
        move: Transition | None = None,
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
        betas = plan.temperatures[1:].unbind()
        metrics = plan.move.adjusted(plan.metrics, plan.temperatures.device)
        # Resampling and label moves have no gradient, so training leaves them out.
        exact = not torch.is_grad_enabled()

        def kernel(density: ParticleDensity, metric: Metric, particles: Particles) -> Moved:
            if self.move_labels and exact:
                particles = gibbs.move_labels(density, particles)
            return plan.move.run(density, particles, metric, plan.move.steps)

        particles, score = path.start(betas[0]), None
        population = Population.of(particles, torch.full_like(particles.log_own, -path.log_size))
        trace = Trace(plan.temperatures, path, particles, path.geometric and not plan.surrogate)
        for index, (density, metric) in enumerate(zip(plan.densities(path), metrics, strict=True)):
            move = partial(kernel, density, metric)
            step = smc_step(path, population, density.beta, move, self.resample_below * exact)
            population = step.population
            trace.weights(index, step.reweighted.particles, step.reweighted.log_weights)
            trace.moves(index, step.resampled, step.moved, population.log_weights.isfinite())
            if not plan.move.is_ours and step.moved.log_increments is not None:
                trace.losses(step.before_move, step.moved.log_increments)
            if step.moved.score is not None:
                score = step.moved.score + (0 if score is None else score)

        particles, log_weights, _, ancestors = reweight(path, population, betas[-1])
        if plan.surrogate is not None:
            denominator = self.weighting.bind(path.draws)(particles.points, None)
            log_weights = zero_if_undefined(log_weights + particles.log_denominator - denominator)
        trace.weights(len(betas) - 1, particles, log_weights)
        audits = trace.audits | self.weighting.audit(
            task, path.draws, particles.points, particles.log_target, log_weights
        )
        last = Population(particles, log_weights, log_weights, ancestors)
        error = last.lone_error(task.num_samples)[:, 0] if self.resample_below else None
        found = (particles.x, log_weights, audits, trace.columns, error, score)
        return Weighted(path.draws, *found, log_target=particles.log_target)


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
        move: Transition | None = None,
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
