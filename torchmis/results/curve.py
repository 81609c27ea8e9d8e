"""The normalising constant at every temperature of an annealed run."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.ops.shapes import choose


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
    def pooled(cls, rows: Tensor, last_error: float | None = None) -> "Curve":
        """From each replicate's temperature, log Ẑ, mean and variance, `[R, M, 4]`."""
        temperatures, log_z, means, variances = rows.unbind(2)
        shares, count = log_z.softmax(0).nan_to_num(0), len(rows)
        mean = (shares * means).sum(0)
        errors = (shares - 1 / count).norm(dim=0) * math.sqrt(count / max(1, count - 1))
        if last_error is not None:  # the result's own, which allows for few replicates
            errors = errors * (last_error / errors[-1]).nan_to_num(1, 1)
            errors = errors if count > 1 else torch.full_like(errors, last_error)
        variance = (shares * (variances + (means - mean).square())).sum(0)
        return cls(
            temperatures[0].clone(), log_z.logsumexp(0) - math.log(count), errors, mean, variance
        )

    def ending_at(self, log_z: float, error: float) -> "Curve":
        """Through another estimate of its last point. Its errors add up, as a random walk's do."""
        share = (self.std_error.cummax(0).values / self.std_error.max()).square().nan_to_num(1)
        variance = self.std_error.square() * (1 - share) + (share * error).square()
        shifted = self.log_z + share * (log_z - self.log_z[-1])
        return self._replace(log_z=shifted, std_error=variance.sqrt())

    def joined(self, back: "Curve") -> "Curve":
        """With a curve that was annealed from the far end. Each is too low if anything.

        So the higher counts. What it lacks at the other's start may have been lost anywhere, and
        goes into its errors in proportion to the way that it has come.
        """
        way = torch.linspace(0, 1, len(self.log_z)).to(self.log_z)
        gaps = (back.log_z - self.log_z).nan_to_num(0, 0, 0)
        is_back = (gaps > back.std_error - self.std_error).where(way % 1 > 0, way > 0)
        lost = torch.where(is_back, -gaps[0] * (1 - way), gaps[-1] * way).clamp(min=0)
        best = choose(is_back, back, self)
        return best._replace(std_error=best.std_error.hypot(lost))
