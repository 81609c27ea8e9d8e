"""What every estimator is, and the weighting that most of them are."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from torchmis.estimators.findings import Finding, Summary
from torchmis.ops.logspace import Power, log_power, zero_if_undefined
from torchmis.proposals.convert import Proposal
from torchmis.proposals.draws import Denominator, Draws, LabelledPoints
from torchmis.proposals.mixture import Mixture
from torchmis.proposals.sobol_pool import sobol_draws

LogTarget = Callable[[Tensor], Tensor]
"""`x[R, N, ...] -> [R, N]`: log π̃ in float64."""


@dataclass(frozen=True)
class Task:
    """What is to be estimated, and with how many samples in each replicate."""

    target: LogTarget
    proposal: Proposal
    num_samples: int
    sobol: bool = False  # whether each replicate is a scrambled Sobol set
    checks_move: bool = True  # whether a pilot tests a user's transition

    def draw(self, replicates: int, labels: Tensor | None = None) -> Draws:
        """Labelled points, for `labels[R, N]` if those are given."""
        if self.sobol:
            return sobol_draws(self.proposal, replicates, self.num_samples, labels)
        if labels is None:
            return self.proposal.draw(replicates, self.num_samples)
        return Draws.of(self.proposal.pool, labels)


@dataclass(frozen=True)
class Weighted:
    """R replicates of N weighted points. Each replicate's weights sum to its estimate of Z."""

    draws: Draws
    x: Tensor  # [R, N, *event_shape]
    log_weights: Tensor  # [R, N], float64
    audits: dict[str, Tensor] = field(default_factory=dict)  # [R, ...], for `diagnose`
    trace: dict[str, Tensor] = field(default_factory=dict)  # [T], means over the replicates
    lone_error: Tensor | None = None  # [R], a cautious error, if the weights are not independent
    score: Tensor | None = None  # [R, N] or [R, 1], log-probability of the accept decisions
    moves_as_one: bool = False  # whether a replicate is in effect a single particle
    log_target: Tensor | None = None  # [R, N], at x


class Estimator(nn.Module):
    """Turns a task into weighted points."""

    needs_mixture = False
    needs_independent_labels = False
    """Whether it learns from how often labels repeat, which stratified ones would falsify."""
    fewest_points = 0
    """In one block, for an estimator whose steps are too cheap to be worth cutting up."""
    untrainable: str | None = None
    """Why gradient descent cannot work through this estimator, if it cannot."""

    def prepare(self, task: Task) -> Any:
        """Check the task, and do once what all replicates share. The result is the `plan`."""
        if self.needs_mixture and not isinstance(task.proposal, Mixture):
            raise TypeError(
                f"{type(self).__name__} needs a Mixture, because it uses each component's own "
                "density, but proposal is a JointProposal. Use GF1, GF2, RaoBlackwell, "
                "AuxiliaryLabel or Combined"
            )

    def refresh(self, task: Task, plan: Any) -> Any:
        """A plan for parameters that have changed a little, if that is cheaper than `prepare`."""
        return self.prepare(task)

    def start_learning(self, task: Task, afresh: bool = False) -> None:
        """Set any parameters that start from a pilot run, unless that was done."""

    def resume(self, plan: Any, trace: dict[str, Tensor]) -> Any:
        """The plan for replicates that join stored ones, whose pilot may have run elsewhere."""
        return plan

    def forward(self, task: Task, replicates: int, plan: Any) -> Weighted:
        """Run independent replicates."""
        raise NotImplementedError

    def cost(self, num_labels: int, k_eff: float) -> float:
        """The component densities evaluated for one sample."""
        return k_eff

    def diagnose(self, summary: Summary) -> list[Finding]:
        """What is known to be wrong with a finished run of this estimator."""
        return []


class Weighting(Estimator):
    """An estimator Ẑ = Σₙ π̃(xₙ) / D(xₙ, lₙ), where D may depend on all the labels drawn."""

    random_labels = True

    def bind(self, draws: Draws) -> Denominator:
        """log D for these labels."""
        raise NotImplementedError

    def draw(self, task: Task, replicates: int, plan: Any) -> Draws:
        """Labelled points."""
        return task.draw(replicates)

    def audit(
        self,
        task: Task,
        draws: Draws,
        points: LabelledPoints,
        log_target: Tensor,
        log_weights: Tensor,
    ) -> dict[str, Tensor]:
        """Measurements on the final weighted points that `diagnose` needs."""
        return {}

    def forward(self, task: Task, replicates: int, plan: Any) -> Weighted:
        draws = self.draw(task, replicates, plan)
        points, log_target = draws.at(draws.x, draws.slots), task.target(draws.x)
        log_weights = zero_if_undefined(log_target - self.bind(draws)(points, None))
        audits = self.audit(task, draws, points, log_target, log_weights)
        return Weighted(draws, draws.x, log_weights, audits)


def tempered_whole(
    log_denominator: Callable[[LabelledPoints], Tensor], draws: Draws
) -> Denominator:
    """For a D with no sum to temper term by term: both annealing paths then coincide."""
    log_size = math.log(draws.num_samples)

    def evaluate(points: LabelledPoints, power: Power) -> Tensor:
        return log_power(log_denominator(points) - log_size, power) + log_size

    return evaluate
