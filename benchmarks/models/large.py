"""Seeded, differentiable problems with an exact evidence, in 30 to 1,000 dimensions.

A posterior is a standard normal that has been skewed, given heavy tails, scaled by a few of its own
coordinates, stretched and turned, by maps with a known Jacobian. Some have two or three modes.
"""

import math

import numpy as np
import torch
from torch import Tensor

from benchmarks.models.generated import Box, Generated
from torchmis.problems.bayesian import normal_log_density

LARGE_CHANCES = {"funnel": 0.5, "heavy": 0.4, "rotated": 0.5, "stretched": 0.4, "separate": 0.2}
MIRRORS, APART, PRIOR_SCALE = 6, 6.0, 5.0


def generate_large(seed: int) -> Generated:
    """The problem with this number."""
    random = np.random.default_rng([seed, 2])
    dim, log_z = round(30 * (1000 / 30) ** random.random()), random.uniform(-50, 50)
    traits = {name for name, chance in LARGE_CHANCES.items() if random.random() < chance}

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        return torch.from_numpy(random.uniform(low, high, shape))

    # About thirty coordinates are far from normal, however many there are.
    odd = uniform(0, dim, dim) < 30
    skews, tails = (
        uniform(-0.4, 0.4, dim) * odd,
        1 + uniform(0, 0.6, dim) * odd * ("heavy" in traits),
    )
    hubs = int(random.integers(1, 4))
    owners = torch.from_numpy(random.integers(hubs, size=dim - hubs))
    sway = uniform(0.3, 1.0, hubs)[owners] * ("funnel" in traits)
    widths = 10 ** -uniform(0, 2 if "stretched" in traits else 0.3, dim)
    mirrors = torch.from_numpy(
        random.standard_normal((MIRRORS * ("rotated" in traits), dim - hubs))
    )
    mirrors = torch.nn.functional.normalize(mirrors)
    count = int(random.integers(2, 4)) if "separate" in traits else 1
    shares = torch.from_numpy(random.dirichlet(np.full(count, 4.0)))
    centres = uniform(-1, 1, dim).repeat(count, 1)
    centres[:, 0] += APART * (torch.arange(count) - (count - 1) / 2)
    widths[0] = widths[0].clamp(max=0.2)

    def log_shape(x: Tensor) -> Tensor:
        top, rest = x[..., :hubs] / widths[:hubs], x[..., hubs:]
        for mirror in mirrors:
            rest = rest - 2 * (rest @ mirror)[..., None] * mirror
        log_scales = sway * 4 * (top / 4).tanh()[..., owners]
        y = torch.cat([top, rest / widths[hubs:] / log_scales.exp()], -1)
        z = ((y.asinh() - skews) / tails).sinh()
        each = normal_log_density(z, 0, 0) + (z.square().log1p() - y.square().log1p()) / 2
        return each.sum(-1) - log_scales.sum(-1) - (tails * widths).log().sum()

    def log_likelihood(x: Tensor) -> Tensor:
        log_density = (log_shape(x[:, None] - centres) + shares.log()).logsumexp(1)
        return log_z + log_density - normal_log_density(x, 0, math.log(PRIOR_SCALE)).sum(1)

    ends = torch.full((dim,), 2 * PRIOR_SCALE, dtype=torch.float64)
    return Generated(
        log_likelihood, Box(-ends, 2 * ends, False), log_z, frozenset({"gradients", *traits}), 0.05
    )
