"""A Gaussian from the heights of points already evaluated, by least squares on a quadratic.

It needs no gradients, and points of almost no weight count too. So in many dimensions it is far
closer than the moments of the same points.
"""

import torch

from torchmis.bayes.densities.em import moments
from torchmis.bayes.densities.gaussians import (
    Gaussians,
    free_parameters,
    quadratic_terms,
    triangular,
)
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.model.model import Model

_POINTS_EACH = (2, 6)  # the fewest and the most, for each coefficient
_MAX_DIM = 80
_FLATTEST = 0.25  # a curvature, relative to that of the sample's own Gaussian


def fit_quadratic(model: Model, sample: Sample) -> tuple[Gaussians, ...]:
    """One component, if there are points enough and they lie under a dome."""
    dim, count = model.dim, free_parameters(model.dim)
    fits = dim <= _MAX_DIM and model.room(count) >= count // 4 and model.periods is None
    if not fits or len(sample.x) < _POINTS_EACH[0] * count:
        return ()
    sample = sample.thinned(max(1000, _POINTS_EACH[1] * count))
    rough = moments(sample)
    z = (sample.x - rough.means) @ rough.whiteners()[0].mT
    heights = model.log_prior(sample.x) + sample.log_likelihood
    # Between the posterior's weights and equal ones, so that many points count and outliers do not.
    roots = (sample.log_weights / 2).softmax(0).sqrt()
    heights, start = roots * (heights - heights.max()), 0
    gram, moment = z.new_zeros(count, count), z.new_zeros(count)
    for terms in quadratic_terms(z):
        rows = slice(start, start := start + terms.shape[1])
        terms *= roots[rows]
        gram, moment = gram.addmm_(terms, terms.mT), moment.addmv_(terms, heights[rows])
    factor, failed = torch.linalg.cholesky_ex(gram)
    upper = z.new_zeros(dim + 1, dim + 1)
    upper[tuple(torch.triu_indices(dim + 1, dim + 1, device=z.device))] = torch.cholesky_solve(
        moment[:, None], factor
    )[:, 0]
    if failed or not upper.isfinite().all():
        return ()
    curvatures, axes = torch.linalg.eigh(-(upper + upper.mT)[:dim, :dim])
    if curvatures[0] < 0:
        return ()
    root = axes * curvatures.clamp(min=_FLATTEST).rsqrt()
    mean = rough.means + rough.factors[0] @ root @ (root.mT @ upper[:dim, dim])
    return (Gaussians(rough.log_mass, mean, triangular(rough.factors @ root)),)
