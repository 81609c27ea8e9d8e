"""The per-label estimates, combined with weights ν_i ∝ 1 / τ̂_i."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmis.estimators.base import Estimator, Task, Weighted
from torchmis.estimators.bias import audit_bias, diagnose_bias
from torchmis.estimators.findings import Finding, Summary, inherent_bias
from torchmis.ops.checks import one_of
from torchmis.ops.logspace import zero_if_undefined
from torchmis.proposals.draws import Pool


class Combined(Estimator):
    """Σ_i ν_i Ẑ_i, where τ̂_i estimates the second moment of label i's estimate. It is biased.

    Args:
        over: the labels over which ν sums to 1. `"sampled"` costs O(N·K_eff), and is far too high
            unless nearly all likely labels are drawn. `"all"` costs O(N·K).
    """

    needs_independent_labels = True
    untrainable = "it is biased, and training would trade variance for more bias"

    def __init__(self, over: str = "sampled") -> None:
        super().__init__()
        self.over = one_of("over", over, ("sampled", "all"))

    def extra_repr(self) -> str:
        return f"over={self.over!r}"

    def forward(self, task: Task, replicates: int, plan: Any) -> Weighted:
        draws = task.proposal.draw(replicates, task.num_samples)
        log_target = task.target(draws.x)
        points = draws.at(draws.x, draws.slots)
        log_ratio = zero_if_undefined(log_target - draws.log_joint(points))

        def log_precision(labels: Tensor) -> Tensor:
            return _log_precision(draws.pool, draws.x, log_ratio + log_target, labels)

        sampled = log_precision(draws.labels).masked_fill(draws.counts == 0, -math.inf)
        log_total = sampled.logsumexp(1, keepdim=True)
        if self.over == "all":
            chunks = (labels.expand(replicates, -1) for labels in draws.pool.label_chunks())
            parts = [log_precision(labels).logsumexp(1) for labels in chunks]
            log_total = torch.stack(parts, 1).logsumexp(1, keepdim=True)
        log_nu = zero_if_undefined(sampled - log_total).gather(1, draws.slots)
        audits = {
            "singletons": (draws.counts == 1).sum(1).double() / task.num_samples,
            "undefined": (log_total[:, 0].isneginf() & log_ratio.isfinite().any(1)).double(),
        }
        log_weights = log_nu + log_ratio - math.log(task.num_samples)
        audits |= audit_bias(draws, points, log_target, log_weights, self.cost)
        return Weighted(draws, draws.x, log_weights, audits)

    def cost(self, num_labels: int, k_eff: float) -> float:
        return num_labels if self.over == "all" else k_eff

    def diagnose(self, summary: Summary) -> list[Finding]:
        if summary.audits["undefined"].any():
            text = "Combined is biased low here: no label covers the target. Use RaoBlackwell."
            return [Finding(text)]
        # Good and Turing: the labels never drawn weigh about as much as those drawn once.
        unsampled = float(summary.audits["singletons"].mean())
        # Where the bias is measured too, this guess at it may be looser.
        allowed = summary.std_error * (2 if "bias" in summary.audits else 1)
        if self.over == "sampled" and unsampled > min(allowed, 0.1):
            text = (
                f"Combined(over='sampled') is biased high: labels with about {unsampled:.0%} of "
                "the weight were never drawn. Use over='all', GF2 or BalanceHeuristic, or raise "
                "num_samples well above K."
            )
            return [Finding(text)]
        return [*diagnose_bias("Combined", summary), inherent_bias("Combined", summary)]


def _log_precision(pool: Pool, x: Tensor, log_coefficients: Tensor, labels: Tensor) -> Tensor:
    """-log τ̂ of `labels[R, W]`, up to a constant in each replicate."""
    log_tau = pool.components.reciprocal_sum(x, log_coefficients, labels)
    return zero_if_undefined(pool.log_alpha(labels) - log_tau)
