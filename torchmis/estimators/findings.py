"""The summary of a finished run, and what an estimator has to say about it."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class Finding(NamedTuple):
    """A warning for the user. One that is serious makes the result unreliable."""

    text: str
    serious: bool = True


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
        serious=False,
    )
