"""The normalising constant at every temperature of an annealed run."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Curve(NamedTuple):
    """Along the path start^(1-β) × target^β. Each field is `[M]`, from β = 0 to 1.

    Attributes:
        temperatures: β.
        log_z: the log of the sum or integral at β.
        std_error: its standard error.
        mean: of log(target / start) at β, which is the gradient of `log_z`.
        variance: of the same, which is the gradient of `mean`.
    """

    temperatures: Tensor
    log_z: Tensor
    std_error: Tensor
    mean: Tensor
    variance: Tensor

    @classmethod
    def pooled(cls, rows: Tensor, last_error: float) -> "Curve":
        """From each replicate's temperature, log Ẑ, mean and variance, `[R, M, 4]`."""
        temperatures, log_z, means, variances = rows.unbind(2)
        shares, count = log_z.softmax(0).nan_to_num(0), len(rows)
        mean = (shares * means).sum(0)
        errors = (shares - 1 / count).norm(dim=0) * math.sqrt(count / max(1, count - 1))
        # The result's own error allows for there being few replicates.
        errors = errors * (last_error / errors[-1]).nan_to_num(1, 1)
        errors = errors if count > 1 else torch.full_like(errors, last_error)
        variance = (shares * (variances + (means - mean).square())).sum(0)
        return cls(
            temperatures[0].clone(), log_z.logsumexp(0) - math.log(count), errors, mean, variance
        )
