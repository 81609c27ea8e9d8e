"""Seeded problems with an exact evidence, in 2 to 30 dimensions.

A posterior is a mixture of shapes. Each shape is a standard normal that has been skewed, bent, cut,
stretched and turned by maps with a known Jacobian, so it integrates to one. Under a conflict, one
more parameter has readings far beyond its prior, and is integrated on a grid.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal, StudentT, Uniform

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
FAR_CHANCES = {"conflict": 0.15, "tailed": 0.15}  # of those that put mass where few draws go
SMALLEST_BASIN = 0.02  # of the prior
ROUGHNESS = 0.1
REACH = 0.12  # of a shape in the unit box, which keeps it clear of the walls and the mirrors


class Box(NamedTuple):
    """The prior is uniform on it, or normal with two deviations to each side."""

    low: Tensor
    width: Tensor
    is_uniform: bool

    @property
    def prior(self) -> Uniform | Normal:
        low, width, is_uniform = self
        return Uniform(low, low + width) if is_uniform else Normal(low + width / 2, width / 4)


class Generated(NamedTuple):
    """A problem, and what kind it is."""

    log_likelihood: Callable[[Tensor], Tensor]
    box: Box
    log_z: float
    traits: frozenset[str]
    tolerance: float

    @property
    def dim(self) -> int:
        return len(self.box.low)

    @property
    def problem(self) -> Problem:
        """As `evidence` takes it: a black box, unless it has gradients."""
        function = self.log_likelihood
        likelihood = function if "gradients" in self.traits else black_box(function)
        return Problem(likelihood, self.box.prior, self.log_z)


class Shape(NamedTuple):
    """The law of root · bend(skew(z)), for a standard normal z whose last entry is above `cut`."""

    skews: Tensor  # [d]
    tails: Tensor  # [d], the powers of z far out (Jones and Pewsey 2009)
    bends: Tensor  # [d, d], from squares of the first half of the entries to the second half
    root: Tensor  # [d, d]
    cut: float

    def draw(self, random: np.random.Generator, size: int) -> Tensor:
        z = torch.from_numpy(random.standard_normal((size, len(self.root))))
        y = (self.tails * z[z[:, -1] > self.cut].asinh() + self.skews).sinh()
        return (y + y.square() @ self.bends) @ self.root.mT

    def log_prob(self, offsets: Tensor) -> Tensor:
        y = torch.linalg.solve(self.root.mT, offsets, left=False)
        y = y - y.square() @ self.bends
        z = ((y.asinh() - self.skews) / self.tails).sinh()
        each = normal_log_density(z, 0, 0) + (z.square().log1p() - y.square().log1p()) / 2
        constant = self.root.slogdet().logabsdet + math.log(math.erfc(self.cut / 2**0.5) / 2)
        constant = constant + self.tails.log().sum()
        return (each.sum(1) - constant).masked_fill(z[:, -1] <= self.cut, -math.inf)


def random_shape(random: np.random.Generator, dim: int, traits: set[str]) -> Shape:
    skews = random.uniform(-0.6, 0.6, dim) * ("skewed" in traits)
    bends, half = np.zeros((dim, dim)), dim // 2
    for axis in range(min(half, random.integers(1, 4)) * ("curved" in traits)):
        bends[axis, half + axis] = random.uniform(0.3, 1.5)
    tails = 1 + bends.any(1) * (random.uniform(0.2, 0.7) if "tailed" in traits else 0.0)
    decades = random.uniform(3, 7) if "unequal" in traits else random.uniform(0, 1)
    root = np.diag(10 ** -(decades * random.permutation(np.linspace(0, 1, dim))))
    if random.random() < 0.6:
        root = np.linalg.qr(random.standard_normal((dim, dim)))[0] @ root
    cut = random.uniform(-1.5, 0.5) if "cliff" in traits else -math.inf
    shape = Shape(*map(torch.from_numpy, (skews, tails, bends, root)), cut)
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


def random_conflict(random: np.random.Generator) -> Callable[[Tensor], Tensor]:
    """Student readings of a standard normal value, far out. They have an evidence of one."""
    count, scale = random.integers(2, 9), 10 ** random.uniform(-1.5, -0.5)
    noise = StudentT(
        torch.tensor(4.0).double(), random.uniform(6, 14) * random.choice([-1, 1]), scale
    )
    grid = torch.linspace(-20, 20, 40_001, dtype=torch.float64)
    log_z = (count * noise.log_prob(grid) + normal_log_density(grid, 0, 0)).logsumexp(0)
    return lambda z: count * noise.log_prob(z) - log_z - math.log(1e-3)


def generate(seed: int, like: Generated | None = None, far: bool = True) -> Generated:
    """The problem with this number. Under 10⁻⁴ of its mass lies outside a uniform prior.

    It takes its prior and its gradients from `like`, if given. `far` allows the `FAR_CHANCES`.
    """
    random, further = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    dim = round(2 * 15 ** random.random())
    traits = {name for name, chance in CHANCES.items() if random.random() < chance}
    traits |= {name for name, chance in FAR_CHANCES.items() if far and further.random() < chance}
    if like is not None:
        dim, traits = like.dim, traits - {"gradients"} | like.traits & {"gradients"}
        traits -= {"conflict" if like.box.is_uniform else "wall"}
    traits -= {"rough"} if "gradients" in traits else set()
    traits -= {"wall"} if "conflict" in traits else set()
    traits |= {"curved"} if "tailed" in traits else set()
    active = random.integers(max(2, dim // 2), dim + 1) if "idle" in traits else dim
    active = min(active, dim - ("conflict" in traits))
    log_density = random_mixture(random, active, traits)
    log_z = random.uniform(-50, 50)
    ripple = torch.from_numpy(1e10 * random.standard_normal(dim))
    height = ROUGHNESS * 2**0.5 * ("rough" in traits)
    ends = map(torch.from_numpy, (random.uniform(-5, 5, dim), 10 ** random.uniform(-1, 2, dim)))
    is_uniform = "wall" in traits or (random.random() < 0.6 and "conflict" not in traits)
    box = Box(*ends, is_uniform) if like is None else like.box
    readings = random_conflict(further) if "conflict" in traits else None
    # In half of the conflicts the other parameters follow that one, along a ridge.
    shear = torch.from_numpy(further.normal(0, 0.01, active) * further.integers(2))

    def log_likelihood(x: Tensor) -> Tensor:
        unit = (x - box.low) / box.width
        shaped, value = unit[:, :active], log_z - math.log(np.i0(height))
        if not box.is_uniform:
            value = value - normal_log_density(shaped, 0.5, -math.log(4)).sum(1)
        if readings is not None:
            z = 4 * (unit[:, -1] - 0.5)
            shaped, value = shaped - shear * z[:, None], value + readings(z)
        value = value + log_density(shaped)
        return value + height * (unit @ ripple).sin() if height else value

    tolerance = random.choice([0.05, 0.05, 0.02]).item()
    return Generated(log_likelihood, box, log_z, frozenset(traits), tolerance)
