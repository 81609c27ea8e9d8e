"""Hierarchies of any size, with log Z by quadrature once the latent values are integrated out."""

import math

import numpy as np
import torch
from scipy import optimize
from torch.distributions import HalfNormal, Normal, Uniform, biject_to

from torchmis.problems.bayesian import Problem, normal_log_density

ZERO = torch.zeros((), dtype=torch.float64)


def on_a_grid(log_marginal, prior: dict, points: int = 17, reach: float = 6.0) -> float:
    """log ∫ marginal × prior over a few scalars, along the axes of the highest point."""
    maps = [biject_to(law.support) for law in prior.values()]

    def height(u):
        values = {name: to(part) for name, to, part in zip(prior, maps, u.T, strict=True)}
        terms = zip(prior.values(), maps, u.T, values.values(), strict=True)
        log_prior = sum(
            law.log_prob(x) + to.log_abs_det_jacobian(at, x) for law, to, at, x in terms
        )
        return log_prior + log_marginal(values)

    def depth(u):
        return -height(torch.as_tensor(u)[None])[0]

    found = optimize.minimize(lambda u: float(depth(u)), np.zeros(len(prior)), method="Nelder-Mead")
    top = torch.as_tensor(found.x)
    root = torch.linalg.cholesky(torch.autograd.functional.hessian(depth, top).inverse())
    axis = torch.linspace(-reach, reach, points, dtype=torch.float64)
    grid = top + torch.cartesian_prod(*[axis] * len(prior)) @ root.T
    total = torch.cat([height(part) for part in grid.split(256)]).logsumexp(0)
    return float(total + (root.diag() * (axis[1] - axis[0])).log().sum())


def scores(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Two to eight measurements of each of `count` groups, and the group of each."""
    random = np.random.default_rng(count)
    group = np.repeat(np.arange(count), random.integers(2, 9, count))
    return group, random.normal(1, 0.6, count)[group] + random.normal(0, 0.9, len(group))


def groups(count: int) -> Problem:
    """A centred intercept for each group."""
    group, y = map(torch.from_numpy, scores(count))
    shared = {
        "mean": Normal(ZERO, 5),
        "spread": HalfNormal(ZERO + 1),
        "noise": HalfNormal(ZERO + 1),
    }
    sizes = group.bincount().double()
    means = group.bincount(y) / sizes
    within = (y - means[group]).square().sum()

    def log_marginal(p):
        variances = p["spread"][:, None] ** 2 + p["noise"][:, None] ** 2 / sizes
        between = normal_log_density(means, p["mean"][:, None], variances.log() / 2).sum(1)
        freedom = (len(y) - count) * (2 * math.pi * p["noise"] ** 2).log() + sizes.log().sum()
        return between - (within / p["noise"] ** 2 + freedom) / 2

    def intercepts(p):
        return Normal(p["mean"][:, None].expand(-1, count), p["spread"][:, None])

    return Problem(
        lambda p: normal_log_density(y, p["level"][:, group], p["noise"][:, None].log()).sum(1),
        shared | {"level": intercepts},
        on_a_grid(log_marginal, shared),
    )


def volatility(steps: int, centred: bool) -> Problem:
    """Returns whose log-variance is an AR(1) series. Its values or its shocks are free."""
    random, series = np.random.default_rng(steps), [0.0]
    for shock in random.normal(0, 0.25, steps - 1):
        series.append(0.95 * series[-1] + shock)
    squares = torch.from_numpy(np.exp(np.array(series) - 1) * random.normal(size=steps) ** 2)
    shared = {"mean": Normal(ZERO, 3), "memory": Uniform(ZERO, 1), "step": HalfNormal(ZERO + 1)}

    def each(h, seen=squares):
        return -(h + seen * (-h.clamp(min=-200)).exp() + math.log(2 * math.pi)) / 2

    def columns(p):
        mean, memory, step = (p[name][:, None] for name in shared)
        return mean, memory, step, step * (1 - memory**2).rsqrt()

    def filtered(p):
        (mean, memory, step, usual), total = columns(p), 0
        grid = torch.linspace(-5, 5, 71, dtype=torch.float64)
        moves = -(((grid - memory[..., None] * grid[:, None]) * (usual / step)[..., None]) ** 2) / 2
        moves, belief = moves.softmax(2), (-(grid**2) / 2).softmax(0)
        for seen in squares:
            belief = belief * each(mean + usual * grid, seen).exp()
            total = total + belief.sum(1).log()
            belief = ((belief / belief.sum(1, keepdim=True))[:, None] @ moves)[:, 0]
        return total

    def of_shocks(p):
        mean, memory, step, usual = columns(p)
        h = torch.cat([usual * p["h"][:, :1], step * p["h"][:, 1:]], 1)
        for lag in (2**power for power in range((steps - 1).bit_length())):
            h = torch.cat([h[:, :lag], h[:, lag:] + memory**lag * h[:, :-lag]], 1)
        return each(mean + h).sum(1)

    def of_values(p):
        mean, memory, step, usual = columns(p)
        h = p["h"] - mean
        first = normal_log_density(h[:, :1], 0, usual.log())
        later = normal_log_density(h[:, 1:], memory * h[:, :-1], step.log())
        return (torch.cat([first, later], 1) + each(p["h"]) - wide.log_prob(p["h"])).sum(1)

    wide = Normal(ZERO.expand(steps), 4 if centred else 1)
    log_z = on_a_grid(filtered, shared, 25, 9.0)
    return Problem(of_values if centred else of_shocks, shared | {"h": wide}, log_z)
