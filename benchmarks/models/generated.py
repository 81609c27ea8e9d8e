"""Seeded problems with an exact evidence, in 2 to 30 dimensions.

A posterior is a mixture of shapes. Each shape is a standard normal that has been skewed, bent, cut,
stretched and turned by maps with a known Jacobian, so it integrates to one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal, Uniform

from benchmarks.models.needs import black_box
from torchmis.problems.bayesian import Problem, normal_log_density

# How often a problem has each trait. One with gradients is never rough.
CHANCES = {
    "gradients": 0.4,
    "skewed": 0.4,
    "curved": 0.3,
    "wall": 0.2,
    "cliff": 0.1,
    "rough": 0.25,
    "unequal": 0.25,
    "modes": 0.3,
    "mirrored": 0.12,
    "idle": 0.2,
}
SMALLEST_BASIN = 0.02  # of the prior: twice what the manual promises to find
ROUGHNESS = 0.1
REACH = 0.12  # of a shape in the unit box, which keeps it clear of the walls and the mirrors


class Generated(NamedTuple):
    """A problem, and what kind it is."""

    problem: Problem
    dim: int
    traits: frozenset[str]
    tolerance: float


class Shape(NamedTuple):
    """The law of root · bend(skew(z)), for a standard normal z whose last entry is above `cut`."""

    skews: Tensor  # [d]
    bends: Tensor  # [d, d], from squares of the first half of the entries to the second half
    root: Tensor  # [d, d]
    cut: float

    def draw(self, random: np.random.Generator, size: int) -> Tensor:
        z = torch.from_numpy(random.standard_normal((size, len(self.root))))
        y = (z[z[:, -1] > self.cut].asinh() + self.skews).sinh()
        return (y + y.square() @ self.bends) @ self.root.mT

    def log_prob(self, offsets: Tensor) -> Tensor:
        y = torch.linalg.solve(self.root.mT, offsets, left=False)
        y = y - y.square() @ self.bends
        z = (y.asinh() - self.skews).sinh()
        each = normal_log_density(z, 0, 0) + (z.square().log1p() - y.square().log1p()) / 2
        constant = self.root.slogdet().logabsdet + math.log(math.erfc(self.cut / 2**0.5) / 2)
        return (each.sum(1) - constant).masked_fill(z[:, -1] <= self.cut, -math.inf)


def random_shape(random: np.random.Generator, dim: int, traits: set[str]) -> Shape:
    skews = random.uniform(-0.6, 0.6, dim) * ("skewed" in traits)
    bends, half = np.zeros((dim, dim)), dim // 2
    for axis in range(min(half, random.integers(1, 4)) * ("curved" in traits)):
        bends[axis, half + axis] = random.uniform(0.3, 1.5)
    decades = random.uniform(3, 7) if "unequal" in traits else random.uniform(0, 1)
    root = np.diag(10 ** -(decades * random.permutation(np.linspace(0, 1, dim))))
    if random.random() < 0.6:
        root = np.linalg.qr(random.standard_normal((dim, dim)))[0] @ root
    cut = random.uniform(-1.5, 0.5) if "cliff" in traits else -math.inf
    shape = Shape(*map(torch.from_numpy, (skews, bends, root)), cut)
    scale = REACH / shape.draw(random, 20_000).abs().max() * 10 ** -random.uniform(0, 0.5)
    return shape._replace(root=shape.root * scale)


def random_mixture(
    random: np.random.Generator, dim: int, traits: set[str]
) -> Callable[[Tensor], Tensor]:
    """A normalised log-density in the unit box, all of whose modes can be found."""
    count = random.choice([2, 2, 3, 4, 6, 10]) if "modes" in traits else 1
    mirrors = min(dim - 1, random.integers(1, 6)) * ("mirrored" in traits)
    shape = random_shape(random, dim, traits)
    shapes = [shape._replace(root=shape.root * 1.5 ** -random.random()) for _ in range(count)]
    if random.random() < 0.5:
        shapes = [shape] + [random_shape(random, dim, traits) for _ in range(count - 1)]
    centres = torch.from_numpy(random.uniform(1.5 * REACH, 1 - 1.5 * REACH, (count, dim)))
    centres[:, :mirrors] = 0.25 + (centres[:, :mirrors] - 0.5) / 5
    if "wall" in traits:
        centres[:, -1] = 0
    shares = torch.from_numpy(random.dirichlet(np.full(count, 3.0)))

    def terms(x: Tensor) -> Tensor:
        x = torch.cat([0.5 - (x[:, :mirrors] - 0.5).abs(), x[:, mirrors:]], 1)
        # What would lie behind the wall is folded back.
        images = [x, torch.cat([x[:, :-1], -x[:, -1:]], 1)] if "wall" in traits else [x]
        each = [
            torch.stack([shape.log_prob(image - centre) for image in images]).clamp(min=-1e30)
            for shape, centre in zip(shapes, centres, strict=True)
        ]
        return torch.stack(each).logsumexp(1) + (shares / shares.sum()).log()[:, None]

    highest = terms(torch.from_numpy(random.random((2000, dim)))).max(0)
    basins = highest.indices[highest.values > -1e29].bincount(minlength=count) / 2000
    findable = basins >= min(SMALLEST_BASIN, basins.max())
    if not basins.any():
        return random_mixture(random, dim, traits)
    shapes = [shape for shape, kept in zip(shapes, findable, strict=True) if kept]
    centres, shares = centres[findable], shares[findable]
    if len(shapes) == 1:
        traits.discard("modes")
    return lambda x: terms(x).logsumexp(0) - mirrors * math.log(2)


def generate(seed: int) -> Generated:
    """The problem with this number. Under 10⁻⁴ of its mass lies outside the prior's box."""
    random = np.random.default_rng(seed)
    dim = round(2 * 15 ** random.random())
    traits = {name for name, chance in CHANCES.items() if random.random() < chance}
    traits -= {"rough"} if "gradients" in traits else set()
    active = random.integers(max(2, dim // 2), dim + 1) if "idle" in traits else dim
    log_density = random_mixture(random, active, traits)
    log_z = random.uniform(-50, 50)
    ripple = torch.from_numpy(1e10 * random.standard_normal(dim))
    height = ROUGHNESS * 2**0.5 * ("rough" in traits)

    low, width = (
        torch.from_numpy(part)
        for part in (random.uniform(-5, 5, dim), 10 ** random.uniform(-1, 2, dim))
    )
    is_boxed = "wall" in traits or random.random() < 0.6
    prior = Uniform(low, low + width) if is_boxed else Normal(low + width / 2, width / 4)

    def log_likelihood(x: Tensor) -> Tensor:
        unit = (x - low) / width
        value = log_density(unit[:, :active]) + log_z - math.log(np.i0(height))
        if not is_boxed:
            value = value - normal_log_density(unit[:, :active], 0.5, -math.log(4)).sum(1)
        return value + height * (unit @ ripple).sin() if height else value

    likelihood = log_likelihood if "gradients" in traits else black_box(log_likelihood)
    problem = Problem(likelihood, prior, log_z)
    return Generated(problem, dim, frozenset(traits), random.choice([0.05, 0.05, 0.02]).item())
