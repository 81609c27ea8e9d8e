"""The summary of a finished run, and what an estimator has to say about it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor


class Finding(NamedTuple):
    """The outcome of a diagnostic. One that `failed` makes the result unreliable."""

    text: str  # what was seen, and what to do
    failed: bool = True
    allowance: float = 0.0  # a bias too small to fail for, which widens the error bar instead
    leads: Any = None  # weighted points that show another attempt what was missed
    searches: tuple[str, ...] = ()  # that may find it


def failures(findings: Iterable[Finding]) -> list[Finding]:
    """Those that no wider error bar can settle."""
    return [finding for finding in findings if finding.failed]


def allowance_of(findings: Iterable[Finding]) -> float:
    """For all their biases together."""
    return math.hypot(*(finding.allowance for finding in findings))


def stopped_early(reason: str) -> Finding:
    """For a search that did not come to its end."""
    return Finding(f"Mass may have been missed: {reason}. Raise the limits, or reparameterise.")


@dataclass(frozen=True)
class Summary:
    """What diagnostics get to see."""

    num_samples: int
    num_labels: int
    replicate_log_z: Tensor
    log_z: float
    std_error: float
    k_eff: float
    audits: dict[str, Tensor]
    trace: dict[str, Tensor]


def inherent_bias(name: str, summary: Summary) -> Finding:
    """For estimators that reuse their draws in a ratio, which biases them by about 1/N."""
    variance = summary.std_error**2 * len(summary.replicate_log_z)
    if summary.std_error < max(1 / summary.num_samples, variance) / 2:
        return Finding(
            f"{name} is biased, and its bias may exceed this error bar, which more replicates "
            "shrink while the bias stays. Raise num_samples, or use RaoBlackwell."
        )
    return Finding(
        f"{name} is biased. The bias falls as num_samples grows, and is not in the error bar.",
        failed=False,
    )
