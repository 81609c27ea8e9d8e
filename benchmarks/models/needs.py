"""Small problems with an exact evidence, each of which needs one idea of `evidence`."""

import math

import numpy as np
import torch
from torch.distributions import Normal, Uniform

import torchmis as tm
from torchmis.problems.bayesian import Problem
from torchmis.problems.bayesian import normal_log_density as normal


def zeros(dim):
    return torch.zeros(dim, dtype=torch.float64)


def rotation(dim):
    return torch.from_numpy(np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0])


def with_posterior(log_density, dim, scale):
    """Under a normal prior of this scale. The density is normalised, so Z is 1."""
    prior = Normal(zeros(dim), scale)
    return Problem(lambda x: log_density(x) - prior.log_prob(x).sum(1), prior, 0.0)


def black_box(likelihood):
    return tm.BlackBox(lambda x: likelihood(torch.from_numpy(x)).numpy(), vectorized=True)


def without_gradients(problem):
    return Problem(black_box(problem[0]), *problem[1:])


def period(span=3000):
    """A sinusoid at 30 uneven times. All its mass is in one alias, which a grid integrates."""
    times = torch.from_numpy(span * (1 + np.random.default_rng(1).random(30)))
    seen = (4.6 * times + 1).sin()

    def log_likelihood(x):
        return -3 * ((x[:, :1] * times + x[:, 1:]).sin() - seen).square().sum(1)

    frequencies = 4.6 + torch.linspace(-3, 3, 601, dtype=torch.float64) / span
    phases = math.tau * torch.arange(800, dtype=torch.float64) / 800
    log_sum = float(log_likelihood(torch.cartesian_prod(frequencies, phases)).logsumexp(0))
    prior = Uniform(zeros(2), torch.tensor([10, math.tau], dtype=torch.float64))
    return Problem(log_likelihood, prior, log_sum + math.log(0.01 / span / 10 / 800))


def phase():
    """A period that shows only at its own phase and level, among ripples of another phase."""
    place, log_width, log_level = 0.7317, math.log(1e-4), math.log(1e-3)

    def log_likelihood(x):
        frequency, angle, level = x.mT
        ripples = 2 * (100 * math.tau * frequency).cos() + 8 * (angle - 1).cos() - 8
        signal = normal(frequency, place, log_width) + 30 * (angle - 4).cos() - 30
        return (ripples + normal(level, 0, math.log(0.05))).logaddexp(
            signal + normal(level, 0, log_level)
        )

    prior = Uniform(*torch.tensor([[0, 0, -1], [1, math.tau, 1]], dtype=torch.float64))
    mass = np.i0(2) * np.i0(8) * math.exp(-8) + np.i0(30) * math.exp(-30)
    return Problem(log_likelihood, prior, math.log(mass / 2))


def pairs():
    """Two sources in a plane. Each is easy to find while the other wanders, but not both."""
    places = torch.tensor([[-1.0, 0.5], [1.0, -0.7]], dtype=torch.float64)

    def log_likelihood(p):
        x = torch.stack([p["east"], p["north"]], 2)  # [B, label, 2]
        at = normal(x[:, :, None], places, math.log(1e-3)).sum(3)  # [B, label, place]
        both = at[:, 0] + at[:, 1].flip(1) + math.log(20)
        return torch.cat([at.flatten(1), both], 1).logsumexp(1)

    each = normal(places, 0, math.log1p(1e-6) / 2).sum(1).exp()
    prior = {"east": Normal(zeros(2), 1), "north": Normal(zeros(2), 1)}
    return Problem(log_likelihood, prior, math.log(2 * each.sum() + 40 * each.prod()))


def small_basin(dim=8):
    """A mode of half the mass that is the higher one on about 1% of the prior."""

    def log_likelihood(x):
        wide, narrow = normal(x, 0.3, math.log(0.02)), normal(x, 0.75, math.log(0.0115))
        return wide.sum(1).logaddexp(narrow.sum(1))

    return Problem(log_likelihood, Uniform(zeros(dim), 1), math.log(2))


def needles(dim=6):
    """Two tilted modes in a box, each 30,000 times as long as it is thin."""
    turn, log_widths = rotation(dim), torch.logspace(-1.5, -6, dim, dtype=torch.float64).log()

    def log_likelihood(x):
        first, second = (x - 0.3) @ turn, (x - 0.7) @ turn.mT
        return normal(first, 0, log_widths).sum(1).logaddexp(normal(second, 0, log_widths).sum(1))

    return Problem(log_likelihood, Uniform(zeros(dim), 1), math.log(2))


def shell(dim):
    """A thin sphere."""
    log_area = math.log(2 * math.pi ** (dim / 2) / math.gamma(dim / 2))

    def log_density(x):
        radius = x.norm(dim=1)
        return normal(radius, 2, math.log(0.02)) - log_area - (dim - 1) * radius.log()

    return with_posterior(log_density, dim, 3.0)


def skewed(dim, skew, rotated=True):
    """Independent skewed coordinates of unequal widths, which may be rotated into each other."""
    turn = rotation(dim) if rotated else torch.eye(dim, dtype=torch.float64)
    widths = torch.logspace(-1, -2, dim, dtype=torch.float64)

    def log_density(x):
        y = x @ turn / widths
        z = (y.asinh() - skew).sinh()
        slopes = (z.square().log1p() - y.square().log1p()) / 2 - widths.log()
        return (normal(z, 0, 0) + slopes).sum(1)

    return with_posterior(log_density, dim, 1.0)


def wells(dim=11):
    """Two modes in each coordinate."""
    return with_posterior(
        lambda x: (normal(x.abs(), 1, math.log(0.1)) - math.log(2)).sum(1), dim, 1.0
    )


def twins(dim=8):
    """Two round modes, apart along a tilted axis."""
    turn = rotation(dim)

    def log_density(x):
        along, across = (x @ turn).tensor_split([1], 1)
        offsets = torch.cat([along.abs() - 1, across], 1)
        return normal(offsets, 0, math.log(0.05)).sum(1) - math.log(2)

    return with_posterior(log_density, dim, 1.0)


def bananas(dim=6):
    """Pairs of coordinates bent into parabolas, and rotated together."""
    turn = rotation(dim)

    def log_density(x):
        along, across = (x @ turn).chunk(2, 1)
        bent = normal(across, 0.7 * (along.square() - 1), math.log(0.3))
        return (normal(along, 0, 0) + bent).sum(1)

    return with_posterior(log_density, dim, 6.0)


def skirt(dim=12):
    """A spike, with as much mass in a skirt ten times as wide."""

    def log_density(x):
        spike, rest = (normal(x, 0, math.log(width)).sum(1) for width in (0.01, 0.1))
        return spike.logaddexp(rest) - math.log(2)

    return with_posterior(log_density, dim, 1.0)
