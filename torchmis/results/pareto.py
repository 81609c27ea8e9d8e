"""The shape k of the weights' tail. Their variance is finite for k < 1/2, their mean for k < 1."""

import math

import numpy as np
from torch import Tensor

INFINITE_VARIANCE = 0.5

_MIN_TAIL = 5
_BOUNDED = -1.0


def pareto_shape(log_tail: Tensor, num_weights: int) -> float:
    """Fit a generalised Pareto law to the largest of `num_weights` weights, given in log order.

    The tail's length follows Vehtari et al. (2024), and the fit Zhang and Stephens (2009).
    """
    size = min(num_weights // 5, int(3 * math.sqrt(num_weights)), len(log_tail) - 1)
    if size < _MIN_TAIL:
        return math.inf
    logs = log_tail[: size + 1].numpy()[::-1]
    weights = np.exp(logs - logs[-1])
    excess = weights[1:] - weights[0]
    if excess[-1] < 1e-4:
        return _BOUNDED
    if weights[0] > 1e-100:
        excess = excess[excess > 1e-6 * weights[0]]  # a plateau of weights is no tail
    if len(excess) < _MIN_TAIL:
        return _BOUNDED if weights[0] > 0.1 else math.inf
    quartile = excess[int(len(excess) / 4 + 0.5) - 1]
    if quartile < 1e-100:
        return math.inf

    points = 30 + int(math.sqrt(len(excess)))
    grid = 1 / excess[-1] + (1 - np.sqrt(points / np.arange(0.5, points))) / (3 * quartile)
    grid = grid[grid != 0]
    shapes = np.log1p(-grid[:, None] * excess).mean(1)
    profile = len(excess) * (np.log(-grid / shapes) - shapes - 1)
    posterior = np.exp(profile - profile.max())
    shape = np.log1p(-(grid @ posterior) / posterior.sum() * excess).mean()
    # A weak prior at 1/2 steadies short tails.
    return float((len(excess) * shape + 5) / (len(excess) + 10))
