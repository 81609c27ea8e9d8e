"""What pilot runs fix before any replicate starts."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmis.annealing.densities import ParticleDensity
from torchmis.annealing.metric import Metric
from torchmis.annealing.moves import Move, evenly
from torchmis.annealing.path import Path
from torchmis.annealing.surrogate import Surrogate
from torchmis.ops.knots import interpolated
from torchmis.ops.shapes import flatten_from


class Plan(NamedTuple):
    """The weighting's own plan, the temperatures, and a metric for each that has moves."""

    weighting: Any
    temperatures: Tensor  # [T + 1]
    metrics: list[Metric]  # for β₁ … β_(T−1)
    move: Move  # as it suits the task
    surrogate: Surrogate | None = None

    def densities(self, path: Path) -> list[ParticleDensity]:
        """At the temperatures that have moves."""
        betas = self.temperatures[1:-1]
        pairs = enumerate(zip(betas, evenly(len(betas), betas.device), strict=True))
        return [ParticleDensity(path, beta, step, place) for step, (beta, place) in pairs]

    def metrics_at(self, temperatures: Tensor, differentiable: bool = False) -> list[Metric]:
        """Metrics for other temperatures, with the scales interpolated between logarithms.

        If `differentiable`, the scales carry their slope in β. Without it, training lowers a
        temperature just to make the step relatively smaller, which the next pilot then undoes.
        """
        wanted = temperatures[1:-1].log()
        scales = [metric.scale for metric in self.metrics if isinstance(metric.scale, Tensor)]
        if len(scales) < 2:
            return self.metrics[:1] * len(wanted)
        known, logs = self.temperatures[1:-1].detach().log(), torch.stack(scales).detach().log()
        at = wanted.detach()
        found = interpolated(at, known, logs)
        if differentiable and wanted.requires_grad:
            slopes = _smooth_slopes(known, flatten_from(logs, 1).double(), at)
            found = found + (slopes * (wanted - at)[:, None]).to(logs).view_as(found)
        return [self.metrics[0]._replace(scale=scale) for scale in found.exp()]


def _smooth_slopes(known: Tensor, values: Tensor, at: Tensor) -> Tensor:
    """Local linear regression, since tuned scales are too noisy for plain differences."""
    distances = (at[:, None] - known).abs()
    bandwidth = distances.kthvalue(2, keepdim=True).values.clamp(min=0.7)
    weights = (-(distances / bandwidth).square() / 2).softmax(1)
    offsets = known - (weights * known).sum(1, keepdim=True)
    slopes = (weights * offsets) @ values / (weights * offsets.square()).sum(1, keepdim=True)
    # A Gaussian's width falls no faster than β^(−1/2).
    return slopes.nan_to_num(0).clamp(-0.5, 0.5)
