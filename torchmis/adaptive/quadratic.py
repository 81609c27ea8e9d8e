"""Foreseeing the shape at a higher inverse temperature, by least squares on quadratics.

They need no gradients, and points of almost no weight count too. So the number of rounds does not
depend on how narrow the posterior is.
"""

import torch
from torch import Tensor

from torchmis.densities.gaussians import Gaussians, free_parameters, triangular
from torchmis.densities.sample import Sample
from torchmis.model.model import Model
from torchmis.ops.floats import TINY
from torchmis.ops.logspace import effective_size
from torchmis.ops.portable import try_cholesky

JUMP = 100  # a rise, as a multiple of β

_CAUTION = 10  # by which a jump falls short of what quadratics can see
_POINTS_EACH = (1.3, 5)  # the fewest and the most, for each coefficient
_MAX_DIM, _MOST_COMPONENTS = 80, 12  # a regression takes time as the sixth power of the first
_FEWEST_ROWS = 200  # of a regression, so that its misfit is known too
_FLATTEST = 0.4  # a curvature, relative to that of the component
_FARTHEST = 3.0  # the deviations that a mean may move, along each axis
_MISFIT = 1.5  # the deviation in log-density that a step ahead may add


def foresee(model: Model, sample: Sample, mixture: Gaussians) -> tuple[Gaussians, float]:
    """The mixture times likelihood^rise, and that rise, which is as high as quadratics can see."""
    found = _regress(model, sample, mixture)
    if found is None:
        return mixture, 0.0
    index, grads, curvatures, misfits = found
    misfit = float(mixture.log_mass[index].softmax(0) @ misfits)
    rise = _MISFIT / max(misfit, TINY)
    # A jump leaves all earlier points behind, so its own must be good enough alone.
    rise = min(1 - model.beta, rise / _CAUTION if rise > JUMP * model.beta else rise)
    return _tilted(mixture, index, rise * grads, rise * curvatures), rise


def _regress(
    model: Model, sample: Sample, mixture: Gaussians
) -> tuple[Tensor, Tensor, Tensor, Tensor] | None:
    """The components with points enough, and their whitened gradients, curvatures and misfits."""
    dim, count = model.dim, free_parameters(model.dim)
    size = min(len(sample.x), max(_FEWEST_ROWS, int(_POINTS_EACH[1] * count)))
    capacity = min(_MOST_COMPONENTS, mixture.size, model.capacity(count * size))
    if dim > _MAX_DIM or model.capacity(count) < count // 4 or size < _POINTS_EACH[0] * count:
        return None
    index = mixture.log_mass.topk(capacity).indices
    # Between the posterior's weights and equal ones, so that many points count and outliers do not.
    log_shares = mixture.log_terms(sample.x).log_softmax(0)[index] + sample.log_weights / 2
    log_shares, rows = log_shares.topk(size)
    chosen, support = mixture.select(index), effective_size(log_shares)
    z = torch.nn.functional.pad(chosen.whitened(sample.x[rows]), (0, 1), value=1)
    first, second = torch.triu_indices(dim + 1, dim + 1, device=z.device)
    roots = log_shares.softmax(1).sqrt()[..., None]
    terms, y = (roots * z)[..., first].mul_(z[..., second]), sample.log_likelihood[rows][..., None]
    y = roots * (y - y[:, :1])
    factors, failed = try_cholesky(terms.mT @ terms)
    coefficients = torch.cholesky_solve(terms.mT @ y, factors)
    misfits = (y - terms @ coefficients).norm(dim=(1, 2)) * (1 - count / support).rsqrt()
    upper = z.new_zeros(capacity, dim + 1, dim + 1)
    upper[:, first, second] = coefficients[..., 0]
    good = ~failed & misfits.isfinite() & (support > _POINTS_EACH[0] * count)
    curvatures = -(upper + upper.mT)[good, :dim, :dim]
    return (index[good], upper[good, :dim, dim], curvatures, misfits[good]) if good.any() else None


def _tilted(mixture: Gaussians, index: Tensor, grads: Tensor, curvatures: Tensor) -> Gaussians:
    values, axes = torch.linalg.eigh(curvatures)
    widths = (1 + values).clamp(min=_FLATTEST).rsqrt()[:, None]
    shifts = (grads[:, None] @ axes * widths.square()).clamp(-_FARTHEST, _FARTHEST)
    roots = mixture.factors[index] @ axes
    return mixture._replace(
        means=mixture.means.index_add(0, index, (roots * shifts).sum(2)),
        factors=mixture.factors.index_copy(0, index, triangular(roots * widths)),
    )
