"""The general framework, which needs the joint density at the sampled labels only."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmis.estimators.balance import BalanceHeuristic
from torchmis.estimators.base import Task, Weighting, tempered_whole
from torchmis.estimators.bias import audit_bias, diagnose_bias
from torchmis.estimators.findings import Finding, Summary, inherent_bias
from torchmis.estimators.unseen import audit_swapped_labels, diagnose_unseen
from torchmis.ops import checks
from torchmis.ops.logspace import Power, log_power, log_sum_exp, normalise, zero_if_undefined
from torchmis.ops.outputs import call_on_pairs
from torchmis.ops.tiles import map_tiles
from torchmis.proposals.draws import Denominator, Draws, LabelledPoints
from torchmis.proposals.mixture import Mixture

PairFunction = Callable[[Tensor, Tensor], Tensor]

# Beyond this K_eff / N, too few labels repeat for ϱ to estimate α, by whether the bias is measured.
_CROWDED = {False: 0.75, True: 0.9}


class GeneralFramework(Weighting):
    """w = π̃ ψ(x, lₙ) ϱ(lₙ) / (q̄(x, lₙ) Σₘ ψ(x, lₘ)). It costs O(N·K_eff).

    It estimates Z times a constant that is 1 only for the right ϱ: α(l) is right for any ψ that
    is proportional to q_l, and gives the balance heuristic.

    Args:
        log_psi: `(x[B, ...], labels[B]) -> [B]`.
        log_rho: `(labels[B], counts[B]) -> [B]`, where `counts` holds each label's N_l.
    """

    needs_independent_labels = True

    def __init__(self, log_psi: PairFunction, log_rho: PairFunction) -> None:
        super().__init__()
        checks.function("log_psi", log_psi)
        checks.function("log_rho", log_rho)
        self.log_psi, self.log_rho = log_psi, log_rho

    def bind(self, draws: Draws) -> Denominator:
        log_counts = draws.counts.log()
        log_rho = call_on_pairs("log_rho", self.log_rho, draws.labels, draws.counts.clamp(min=1))

        def evaluate(points: LabelledPoints, power: Power) -> Tensor:
            def tile(group: slice, part: slice) -> Tensor:
                x, labels = points.x[group, part, None], draws.labels[group, None]
                log_psi = call_on_pairs("log_psi", self.log_psi, x, labels).double()
                log_psi = log_power(log_psi, power)
                own = log_psi.gather(2, points.slots[group, part, None])[..., 0]
                return log_sum_exp(log_psi + log_counts[group, None]) - own

            row_size = draws.labels.shape[1] * draws.components.event_shape.numel()
            log_ratio = draws.log_joint(points) - log_rho.gather(1, points.slots)
            return map_tiles(tile, points.x, row_size) + log_power(log_ratio, power)

        return evaluate

    @torch.no_grad()
    def audit(
        self,
        task: Task,
        draws: Draws,
        points: LabelledPoints,
        log_target: Tensor,
        log_weights: Tensor,
    ) -> dict[str, Tensor]:
        """The ratio of a trusted weighting's estimate to this one, on the same points."""
        trusted = BalanceHeuristic() if isinstance(task.proposal, Mixture) else GF2()
        change = self.bind(draws)(points, None) - trusted.bind(draws)(points, None)
        return {"ratio": (normalise(log_weights) * zero_if_undefined(change).exp()).sum(1)}

    def diagnose(self, summary: Summary) -> list[Finding]:
        shares = normalise(summary.replicate_log_z)
        ratio = (shares * summary.audits["ratio"]).sum()
        noise = float((shares * (summary.audits["ratio"] - ratio)).norm())
        if abs(ratio - 1) > 4 * noise + summary.std_error:
            text = (
                f"GeneralFramework is biased with this ψ and ϱ: on the same points a standard "
                f"weighting puts log Z {float(ratio.log()):+.3g} away. Check that ϱ estimates α."
            )
            return [Finding(text)]
        text = "GeneralFramework is biased unless ψ and ϱ make its constant 1. No bias was seen."
        return [Finding(text, failed=False)]


class _CountedRho(GeneralFramework):
    """The paper's choice ϱ = (1/K − 1 + N_l) / N, with a ψ that needs no function."""

    def __init__(self) -> None:
        Weighting.__init__(self)

    @staticmethod
    def _log_rho(draws: Draws) -> Tensor:
        repeats = draws.counts.clamp(min=1) - 1
        return (repeats + 1 / draws.pool.components.size).log() - math.log(draws.num_samples)

    def _crowding(self, summary: Summary) -> list[Finding]:
        if summary.k_eff <= _CROWDED["bias" in summary.audits] * summary.num_samples:
            return []
        text = (
            f"{type(self).__name__} needs labels that repeat, but K_eff = {summary.k_eff:.0f} is "
            f"near N = {summary.num_samples}, so log_z is probably far too low. Raise num_samples, "
            "concentrate the labels, or use RaoBlackwell or BalanceHeuristic."
        )
        return [Finding(text)]


class GF1(_CountedRho):
    """The general framework with ψ = 1, at O(N). Unbiased if every label covers the target."""

    def bind(self, draws: Draws) -> Denominator:
        log_factor = math.log(draws.num_samples) - self._log_rho(draws)
        return tempered_whole(
            lambda points: draws.log_joint(points) + log_factor.gather(1, points.slots), draws
        )

    def audit(
        self,
        task: Task,
        draws: Draws,
        points: LabelledPoints,
        log_target: Tensor,
        log_weights: Tensor,
    ) -> dict[str, Tensor]:
        swapped = audit_swapped_labels(self.bind(draws), draws, points, log_target, log_weights)
        return swapped | audit_bias(draws, points, log_target, log_weights, self.cost)

    def cost(self, num_labels: int, k_eff: float) -> float:
        return 1

    def diagnose(self, summary: Summary) -> list[Finding]:
        findings = self._crowding(summary) + diagnose_unseen(summary, "Use GF2 or RaoBlackwell.")
        findings += diagnose_bias("GF1", summary)
        if summary.std_error < 1 / summary.num_samples and 2 * summary.k_eff < summary.num_labels:
            text = (
                "GF1 spreads 1/N of its mass over all labels, drawn or not, which is more than "
                "this error bar. Raise num_samples rather than replicates."
            )
            findings.append(Finding(text))
        return findings


class GF2(_CountedRho):
    """The general framework with ψ = q̄(x, l), at O(N·K_eff). It is biased, but less noisy."""

    def bind(self, draws: Draws) -> Denominator:
        total, log_rho = (
            draws.sampled_sum(draws.counts.log(), draws.log_alpha),
            self._log_rho(draws),
        )

        def evaluate(points: LabelledPoints, power: Power) -> Tensor:
            return total(points, power) - log_power(log_rho.gather(1, points.slots), power)

        return evaluate

    def audit(
        self,
        task: Task,
        draws: Draws,
        points: LabelledPoints,
        log_target: Tensor,
        log_weights: Tensor,
    ) -> dict[str, Tensor]:
        return audit_bias(draws, points, log_target, log_weights, self.cost)

    def diagnose(self, summary: Summary) -> list[Finding]:
        measured = diagnose_bias("GF2", summary)
        return [*self._crowding(summary), *measured, inherent_bias("GF2", summary)]
