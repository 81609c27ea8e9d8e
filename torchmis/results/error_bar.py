"""The mean of independent estimates of Z, and the standard error of its log.

Every entry point takes its error bar from here. Tensors are `[..., R]`, with leading dimensions for
separate targets.
"""

import math
from typing import Literal

from torch import Tensor

from torchmis.ops.logspace import normalise

Sampling = Literal["fixed", "sequential", "sobol"]
"""How replicates were drawn: so many, or until the error was small, or from Sobol points."""

_FEW_REPLICATES = 8
_UNSEEN_POINTS = 2.5  # of those drawn, that a region too rare to show in the scatter may be worth
_MARGIN = 1.1  # on the replicates that a tolerance seems to need


def log_mean_and_error(
    log_z: Tensor, lone_error: Tensor, num_samples: int, sampling: Sampling = "fixed"
) -> tuple[Tensor, Tensor]:
    """By the delta method. `lone_error` is what each replicate's own weights suggest."""
    count, shares = log_z.shape[-1], normalise(log_z)
    error = (shares - 1 / count).norm(dim=-1) * math.sqrt(count / max(1, count - 1))
    if count < _FEW_REPLICATES or sampling == "sequential":
        # A few replicates may agree by chance, and a run that stops at a tolerance seeks that out.
        error = error.maximum((lone_error.nan_to_num(1, 1) * shares).norm(dim=-1))
    error, points = error * _student_factor(count, sampling), num_samples * count
    if sampling == "sobol":  # their scatter comes from a few cells
        error = (error.square() + (_UNSEEN_POINTS / points) ** 2).sqrt()
    log_mean = log_z.logsumexp(-1) - math.log(count)
    # Even identical weights say nothing of a region too small to have been hit once.
    return log_mean, error.clamp(min=1 / points).where(log_mean > -math.inf, math.inf)


def replicates_needed(done: int, error: float, tolerance: float) -> int:
    """How many in all, if so many have given this error. It is `done` where no more would help."""
    if not tolerance < error < math.inf:
        return done
    return math.ceil(_MARGIN * done * (error / tolerance) ** 2)


def _student_factor(count: int, sampling: Sampling) -> float:
    """The deviation of Student's t, where the error's own error matters and nothing covers it."""
    if sampling == "fixed" and not _FEW_REPLICATES <= count < 2 * _FEW_REPLICATES:
        return 1.0
    freedom = (max(count, 2 * _FEW_REPLICATES) if sampling == "sequential" else count) - 1
    return math.sqrt(freedom / (freedom - 2)) if freedom > 2 else 1.0
