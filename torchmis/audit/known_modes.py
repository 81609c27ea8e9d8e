"""Does each local mode get the mass that it has? This sees a known mode that the pool starves."""

import math

import torch
from torch import Tensor

from torchmis.adaptive.integrate import Estimate, advice
from torchmis.densities.gaussians import Gaussians
from torchmis.densities.sample import Sample
from torchmis.estimators.findings import Finding
from torchmis.model.model import Model
from torchmis.ops.floats import NEGLIGIBLE_LOG
from torchmis.ops.shapes import select
from torchmis.search.basins import basins
from torchmis.search.exploration import Exploration
from torchmis.settings import ENOUGH_HITS, SIGNIFICANT

_SUSPECTS, _DRAWS = 8, 128  # half the draws fall in a core, and give its mass to about a tenth
_UNEVEN = 0.1  # the ESS of a mode's draws, over their number
_STARVED = 0.5  # the part of its own mass below which a local mode's core is


def check_known_modes(model: Model, exploration: Exploration, estimate: Estimate) -> Finding | None:
    """Compare the mass that the estimate gave each core, its inner half, with the core's own."""
    inner, sample, symmetry = estimate.pool.model, estimate.sample, exploration.symmetry
    if not len(exploration.modes.x):
        return None
    modes = exploration.modes.converted(model, inner)
    log_z = estimate.result.log_z - (0 if symmetry is None else symmetry.log_copies)
    expected, least = (modes.log_mass - log_z).exp() / 2, estimate.material_share(model)
    modes, expected = modes.select(expected > least / 2), expected[expected > least / 2]
    if not len(expected):
        return None
    laplace, step = modes.laplace(inner), model.capacity(len(expected))
    given = sum(
        (laplace.distances(x) < _median(model.dim)).to(x) @ log_weights.exp()
        for x, log_weights in zip(sample.x.split(step), sample.log_weights.split(step), strict=True)
    )
    # Laplace's formula may be at fault, so it only says which cores are worth measuring.
    shortfall = _STARVED * expected - given
    count = min(_SUSPECTS, int((shortfall > 0).sum()))
    if not count:
        return None
    suspects = shortfall.topk(count).indices
    x, log_likelihood, log_weights = _measure(estimate, laplace.select(suspects))
    weights = (log_weights - log_z).clamp(max=-NEGLIGIBLE_LOG).exp()
    own, given = weights.mean(1), given[suspects]  # type: ignore[index]
    surely = own - 2 * weights.std(1) / math.sqrt(_DRAWS)
    noise = (SIGNIFICANT * (own / sample.ess).sqrt()).clamp(max=own / 2)
    starved = (given < _STARVED * surely) & (own - given > least / 2 + noise)
    if not starved.any():
        return None
    worst = (own - given).masked_fill(~starved, 0).argmax()
    text = (
        f"The core of a known mode has {float(own[worst]):.2g} times the estimated Z, but the "
        f"estimate gave it {float(given[worst]):.2g}, so log_z is too low. Raise max_calls, or "
        "reparameterise."
    )
    leads = (part[starved].flatten(0, 1) for part in (x, log_likelihood, log_weights))
    return Finding(text, leads=Sample.of(*leads))


def check_fit_of_modes(
    model: Model, exploration: Exploration, estimate: Estimate
) -> Finding | None:
    """A mode that the pool fits badly looks light, and then the other modes hide the bad fit."""
    inner, sample, symmetry = estimate.pool.model, estimate.sample, exploration.symmetry
    if len(exploration.modes.x) < 2 or exploration.modes_are_no_guide:
        return None
    modes = exploration.modes.converted(model, inner)
    log_z = estimate.result.log_z - (0 if symmetry is None else symmetry.log_copies)
    expected, owners = (modes.log_mass - log_z).exp(), modes.nearest(inner, sample.x)[0]

    def judged(owners: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
        drawn, given, squares = (
            torch.zeros_like(expected).index_add(0, owners, sample.log_weights.exp() ** power)
            for power in range(3)
        )
        is_short = _STARVED * expected - given > estimate.material_share(model)
        return is_short & (given.square() < _UNEVEN * drawn * squares), given

    poor, given = judged(owners, expected * (modes.hits > ENOUGH_HITS))
    if poor.any():
        # A ring has many tops, each of which claims it all, so a basin is judged as a whole.
        basin = basins(inner, modes, given + poor)
        expected = torch.zeros_like(expected).scatter_reduce(0, basin, expected * poor, "amax")
        poor, given = judged(owners := basin[owners], expected)
    if not poor.any():
        return None
    text = (
        f"The pool fits a known mode poorly, and gave it {float(given[poor].sum()):.2g} of Z where "
        f"its curvature suggests {float(expected[poor].sum()):.2g}, so log_z may be too low. "
        f"{advice(model)}"
    )
    x, log_weights, log_likelihood = select(sample, poor[owners])
    return Finding(text, leads=Sample.of(x, log_likelihood, log_weights).truncated())


def _median(dim: int) -> float:
    """Of χ², by Wilson and Hilferty."""
    return dim * (1 - 2 / (9 * dim)) ** 3


def _measure(estimate: Estimate, laplace: Gaussians) -> tuple[Tensor, Tensor, Tensor]:
    """Importance sampling of each core on its own: `[K, n]` points, likelihoods and log-weights."""
    model, symmetry = estimate.pool.model, estimate.pool.proposal.symmetry
    z = torch.randn(
        laplace.size, _DRAWS, model.dim, dtype=laplace.means.dtype, device=model.space.device
    )
    offsets, squares = z @ laplace.factors.mT, z.square().sum(2)
    periods = model.traits.periods
    outside = (squares >= _median(model.dim)) | ((offsets.abs() > periods / 2) & (periods > 0)).any(
        2
    )
    x = model.wrap(laplace.means[:, None] + offsets).flatten(0, 1)
    outside = outside.flatten() if symmetry is None else outside.flatten() | ~symmetry.is_sorted(x)
    points = model.evaluate(x.masked_fill(outside[:, None], math.nan))
    log_weights = points.log_density().view_as(squares) + squares / 2 - laplace.log_peaks()[:, None]
    return x.view_as(z), points.log_likelihood.view_as(squares), log_weights
