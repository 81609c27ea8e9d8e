"""The constants of K densities from draws of each (Kong et al. 2003; Shirts and Chodera 2008).

They minimise the convex Σₙ log Σₖ Nₖ γₖ(xₙ)/Zₖ + Σₖ Nₖ log Zₖ. With two states that is Bennett's
acceptance ratio (1976). Every sum runs over tiles of draws, so no K × N table is ever held.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.ops.floats import ROUNDING

Tiles = Callable[[], Iterable[tuple[Tensor, Tensor]]]
"""One pass over the draws: their log-densities `[B, K]`, and the state that each came from."""

NEGLIGIBLE = -300.0
"""A log-share. Products of smaller ones are subnormal, and slow."""

_MOST_PASSES = 200
_CONVERGED = 1e-8  # Newton's decrement, which is the squared distance left in standard errors
_LEAST_DAMPING, _FIRST_DAMPING, _DAMPING_FACTOR = 1e-12, 1e-3, 8
_TRUST = 4  # the power of its divergence by which a pair of states counts less in the first guess


class Solution(NamedTuple):
    """Only differences of `log_z[K]` mean anything."""

    log_z: Tensor
    converged: bool


class _Sums(NamedTuple):
    objective: float
    gradient: Tensor
    hessian: Tensor


def solve_multistate(
    tiles: Tiles, counts: Tensor, on_step: Callable[[Tensor], None] = lambda _: None
) -> Solution:
    """By Newton's method, damped as by Levenberg and Marquardt. Every count must be above 0."""
    log_z, damping = _first_guess(tiles, counts), _LEAST_DAMPING
    here = _sums(tiles, counts, log_z)

    def step(damping: float) -> Tensor:
        shift = torch.linalg.solve_ex(here.hessian + damping * counts.diag(), here.gradient).result
        return shift[0] - shift

    for _ in range(_MOST_PASSES):
        on_step(log_z)
        if -here.gradient @ (last := step(_LEAST_DAMPING)) < _CONVERGED:
            return Solution(log_z + last, True)
        there = _sums(tiles, counts, trial := log_z + step(damping))
        # Near the end rounding hides the objective's fall, but not the gradient's.
        is_level = there.objective < here.objective + ROUNDING * abs(here.objective)
        if there.objective < here.objective or (
            is_level and there.gradient.norm() < here.gradient.norm()
        ):
            log_z, here, damping = trial, there, max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
        else:
            damping = max(damping * _DAMPING_FACTOR, math.sqrt(damping * _FIRST_DAMPING))
    return Solution(log_z, False)


def shares_of(log_densities: Tensor, log_scales: Tensor) -> tuple[Tensor, Tensor]:
    """Each state's share `[B, K]` of the mixture Σₖ scaleₖ γₖ at each draw, and its log `[B]`."""
    terms = log_densities + log_scales
    top = terms.amax(1, keepdim=True)
    totals = terms.sub_(top).clamp_(min=NEGLIGIBLE).exp_().sum(1, keepdim=True)
    return terms.div_(totals), (top + totals.log())[:, 0]


def _sums(tiles: Tiles, counts: Tensor, log_z: Tensor) -> _Sums:
    objective, products = counts @ log_z, torch.zeros_like(counts.diag())
    for log_densities, states in tiles():
        shares, log_mixture = shares_of(log_densities, counts.log() - log_z)
        objective += (log_mixture - log_densities.gather(1, states[:, None])[:, 0]).sum()
        products.addmm_(shares.mT, shares)
    totals = products.sum(1)
    return _Sums(float(objective), counts - totals, totals.diag() - products)


def _first_guess(tiles: Tiles, counts: Tensor) -> Tensor:
    """By least squares on the pairs of states, whatever their order and however far apart.

    The mean log-ratio under each of a pair bounds their difference, from opposite sides. So do
    the highest, which one all but impossible draw cannot spoil.
    """
    sums, finite = torch.zeros_like(counts.diag()), torch.zeros_like(counts.diag())
    highs = torch.full_like(sums, -math.inf)
    for log_densities, states in tiles():
        ratios = log_densities - log_densities.gather(1, states[:, None])
        highs.scatter_reduce_(0, states[:, None].expand_as(ratios), ratios, "amax")
        finite.index_add_(0, states, ratios.isfinite().to(finite))
        sums.index_add_(0, states, ratios.nan_to_num_(0, 0, 0))
    means = sums / finite
    weights = ((1 + (means + means.mT).abs()) ** -_TRUST).nan_to_num(0).fill_diagonal_(0)
    gaps = ((means.mT - means) / 2).clamp(*torch.stack([-highs, highs.mT]).aminmax(dim=0))
    pulls = (weights * gaps.nan_to_num(0, 0, 0)).sum(1)
    laplacian = (weights.sum(1) * (1 + _LEAST_DAMPING)).diag() - weights
    guess = torch.linalg.solve_ex(laplacian, pulls).result.nan_to_num(0, 0, 0)
    return guess - guess[0]
