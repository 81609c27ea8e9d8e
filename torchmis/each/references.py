"""A Student density for each of many targets, from which annealing is short whatever its width."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.each.multistart import optimised
from torchmis.each.targets import Targets
from torchmis.hamiltonian.roots import balancing
from torchmis.ops.gradients import finite_or_zero, gradient
from torchmis.ops.shapes import pick_particles

_FREEDOM = 4
_PRIOR_DRAWS = 64  # of which the highest is optimised
_ROUNDS, _PAIRS_EACH, _FEWEST_PAIRS = 4, 2, 32  # of opposite points, for each dimension
_MOST_STRETCH, _LONGEST_SHIFT = 8.0, 1.0  # in one round; the second in deviations


class References(NamedTuple):
    """The laws of mean + root · z, where z is Student's. A Gaussian would lose heavy tails."""

    means: Tensor  # [G, 1, d]
    roots: Tensor  # [G, d, d]
    whiteners: Tensor  # their inverses
    log_volumes: Tensor  # [G, 1]

    def sample(self, size: int) -> Tensor:
        """`[G, size, d]`."""
        z = torch.randn_like(self.means.expand(-1, size, -1))
        squares = torch.randn_like(z[..., :1].expand(-1, -1, _FREEDOM)).square()
        return self.means + z * squares.mean(2, keepdim=True).rsqrt() @ self.roots.mT

    def log_prob(self, x: Tensor) -> Tensor:
        """`[G, n]`."""
        distances, dim = ((x - self.means) @ self.whiteners.mT).square().sum(2), x.shape[2]
        power = (_FREEDOM + dim) / 2
        log_peak = (
            math.lgamma(power) - math.lgamma(_FREEDOM / 2) - dim / 2 * math.log(math.pi * _FREEDOM)
        )
        return log_peak - self.log_volumes - power * (distances / _FREEDOM).log1p()


def reference_calls(dim: int) -> int:
    """For one target, besides its optimisation, which minds the limits itself."""
    return _PRIOR_DRAWS + 1 + 2 * _ROUNDS * _pairs(dim)


def _pairs(dim: int) -> int:
    return max(_FEWEST_PAIRS, _PAIRS_EACH * dim)


def fit_references(targets: Targets, which: Tensor) -> References:
    """From a local mode of each, by matching gradients at its own draws (Cai et al. 2024)."""
    draws = targets.evaluate(which, targets.from_prior(len(which), _PRIOR_DRAWS))
    best = pick_particles(draws.x, draws.log_density().argmax(1, keepdim=True))
    account = targets.account
    with account.for_calls(
        account.max_calls - account.spent - len(which) * reference_calls(targets.dim)
    ):
        ends, _ = optimised(targets, which, best[:, 0])
    means, roots = ends.x[:, None], ends.roots
    for _ in range(_ROUNDS):
        z = torch.randn_like(means.expand(-1, _pairs(targets.dim), -1))
        z = torch.cat([z, -z], 1)
        with torch.enable_grad():
            x = (means + z @ roots.mT).requires_grad_()
            grad = gradient(finite_or_zero(targets.evaluate(which, x).log_density()), x) @ roots
        directions, stretches = balancing(z, grad - (slope := grad.mean(1, keepdim=True)))
        turn = directions * stretches.clamp(1 / _MOST_STRETCH, _MOST_STRETCH)[:, None]
        roots = roots @ turn
        means = means + (slope @ turn).clamp(-_LONGEST_SHIFT, _LONGEST_SHIFT) @ roots.mT
    whiteners = torch.linalg.inv_ex(roots).inverse
    return References(means, roots, whiteners, roots.slogdet().logabsdet[:, None])
