"""Choosing the next power of the likelihood."""

import math

import numpy as np
from torch import Tensor

KEPT_ESS = 0.4  # the share of the effective sample size that survives a step of importance sampling


def next_temperature(
    beta: float, log_weights: Tensor, log_likelihood: Tensor, ess: float, limit: float = 1.0
) -> float:
    """The largest power up to `limit` at which the points keep this effective sample size."""
    base, slope = log_weights.cpu().numpy(), log_likelihood.cpu().numpy()
    slope = slope - slope.max()

    def suffices(step: float) -> bool:
        logs = base + step * slope
        weights = np.exp(np.maximum(logs - logs.max(), -300))
        return weights.sum() ** 2 >= ess * (weights @ weights)

    if suffices(limit - beta):
        return limit
    # The step may be anything down to 10⁻³⁰⁰, so the search is over its logarithm.
    low, high = math.log(max(1e-300, min(1e-6 * beta, limit - beta))), math.log(limit - beta)
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (middle, high) if suffices(math.exp(middle)) else (low, middle)
    return min(limit, beta + math.exp(low))
