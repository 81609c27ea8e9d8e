"""Targets on which learned samplers are usually compared: each with its dimension and log Z."""

import math

import torch
from scipy import integrate
from torch.distributions import Binomial, Gamma, Normal

# Seeds that germinated and that were sown, on 21 plates (Crowder 1978).
GERMINATED = [10, 23, 23, 26, 17, 5, 53, 55, 32, 46, 10, 8, 10, 8, 23, 0, 3, 22, 15, 32, 3]
SOWN = [39, 62, 81, 51, 39, 6, 74, 72, 51, 79, 13, 16, 30, 28, 45, 4, 12, 41, 30, 51, 7]
PLATES = (5, 6, 5, 5)  # of each variety and extract
# The first and last ten of 30 positions, from TensorFlow Probability's inference gym.
POSITIONS = [
    *(0.21592641, 0.118771404, -0.07945447, 0.037677474, -0.27885845),
    *(-0.1484156, -0.3250906, -0.22957903, -0.44110894, -0.09830782),
    *(-0.8786016, -0.83736074, -0.7384849, -0.8939254, -0.7774566),
    *(-0.70238715, -0.87771565, -0.51853573, -0.6948214, -0.6202789),
]


def normal(x, scale):
    return Normal(0, scale, validate_args=False).log_prob(x).sum(1)


def funnel(x):
    return normal(x[:, :1], 3.0) + normal(x[:, 1:], (x[:, :1] / 2).exp())


def well(t):
    return 6 * t**2 - t**4 + t / 2


def many_well(x):
    return well(x[:, 0::2]).sum(1) - x[:, 1::2].square().sum(1) / 2


def brownian(x):
    log_scales, walk = x[:, :2], x[:, 2:]
    steps = torch.cat([walk[:, :1], walk.diff()], 1)
    misses = torch.cat([walk[:, :10], walk[:, 20:]], 1) - x.new_tensor(POSITIONS)
    drift, noise = log_scales.exp().split(1, 1)
    return normal(log_scales, 2.0) + normal(steps, drift) + normal(misses, noise)


def seeds(x):
    log_precision, coefficients, effects = x[:, :1], x[:, 1:5], x[:, 5:]
    cells = x.new_tensor([[1, 0, 0, 0], [1, 0, 1, 0], [1, 1, 0, 0], [1, 1, 1, 1]])
    design = cells.repeat_interleave(torch.tensor(PLATES, device=x.device), 0)
    plates = Binomial(x.new_tensor(SOWN), None, coefficients @ design.mT + effects, False)
    hyperprior = Gamma(0.01, 0.01, False).log_prob(log_precision.exp()) + log_precision
    prior = normal(coefficients, 10.0) + normal(effects, (-log_precision / 2).exp())
    return hyperprior[:, 0] + prior + plates.log_prob(x.new_tensor(GERMINATED)).sum(1)


ONE_WELL = integrate.quad(lambda t: math.exp(well(t)), -6, 6)[0] * math.sqrt(math.tau)
TARGETS = {  # The first two constants are by quadrature over the shared values.
    "seeds": (seeds, 26, -73.4055),
    "brownian": (brownian, 32, 1.1877),
    "funnel": (funnel, 10, 0.0),
    "many_well": (many_well, 32, 16 * math.log(ONE_WELL)),
}
