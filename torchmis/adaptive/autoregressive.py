"""An autoregressive component: each coordinate is normal about a quadratic in those before it.

Its log-deviation is linear in them too. One such component follows a banana or a funnel further
out than any sample shows it, where a mixture of Gaussians has to stop.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.adaptive.product import Product, smooth_product
from torchmis.adaptive.proposal import Family
from torchmis.densities.clusters import separate
from torchmis.densities.em import moments
from torchmis.densities.gaussians import (
    Gaussians,
    cholesky,
    heavy_tailed,
    heavy_tailed_noise,
    shortest,
)
from torchmis.densities.sample import Sample
from torchmis.model.model import Model
from torchmis.ops.floats import TINY_ROOT
from torchmis.ops.shapes import indices_of
from torchmis.settings import FEWEST_POINTS, SIGNIFICANT

_MAX_DIM, _MAX_CROSSED = 64, 24  # beyond the second, products of different coordinates are left out
_MOST_MODES = 32  # each takes the time of a whole fit
_MAX_LOG_SCALE, _FARTHEST = 30.0, 1e8  # beyond which a change of basis cannot be undone
_CROSSED_EACH, _SPARE_POINTS = 2.5, 20  # effective points: for each product, and beyond two a term
_FITTED_POINTS, _FITTED_EACH = 3000, 12  # at least, and for each term
_LOG_CHI = -0.635  # the mean of log |z|, for a standard normal z
_SQUARES = (1e-6, 100)  # the least and the most that a residual's counts for, relative to the mean
_LEAST_RATIO = 1e-12  # of the residuals to their fitted variance, so that its log is finite
_RIDGE = 1e-12  # relative to a diagonal, which keeps collinear terms solvable
_ITERATIONS = 3  # of location and deviation in turn
_TURNS, _TURNED = 5, 32  # steps on a basis, and the dimensions beyond which they are too dear
_AFRESH = 0.2  # the chance of trying new bases besides the last one
_WORTHWHILE, _TIED, _OUTCLASSED = 0.02, 0.1, 1.0  # gains in mean log-density


class Autoregressive(NamedTuple):
    """One component, in the coordinates y of x = centre + basis · y."""

    centre: Tensor  # [d]
    basis: Tensor  # [d, d]
    pairs: Tensor  # [2, P], the products of coordinates in use
    location: Tensor  # [d, 1 + d + P], on 1, y and those products
    log_scale: Tensor  # [d, 1 + d], on 1 and y
    periods: Tensor | None
    marginals: Product | None = None  # of the residuals, which are otherwise nearly normal

    @property
    def size(self) -> int:
        """K."""
        return 1

    def log_densities(self, x: Tensor) -> Tensor:
        """`[1, B]`."""
        (z, log_volume), dim = self.residuals(x), len(self.basis)
        if self.marginals is not None:
            return self.marginals.log_densities(z) - log_volume
        log_peak = -dim / 2 * math.log(math.tau) - log_volume
        return (heavy_tailed(z.square().sum(1), dim) + log_peak)[None]

    def residuals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`[B, d]`, in their deviations, and the log of the volume that a unit of them takes."""
        y = shortest(x - self.centre, self.periods) @ torch.linalg.inv_ex(self.basis).inverse.mT
        location, log_scale = self.given(y, slice(None))
        return (y - location) / log_scale.exp(), log_scale.sum(1) + self.basis.slogdet().logabsdet

    def draw(self, labels: Tensor, cube: Tensor) -> Tensor:
        """Points from uniform `cube[B, d + 1]`."""
        own = self.marginals
        noise = heavy_tailed_noise(cube) if own is None else own.draw(labels, cube)
        y = torch.zeros_like(noise)
        for axis in range(len(self.basis)):
            location, log_scale = self.given(y, axis)
            y[:, axis] = location + log_scale.exp() * noise[:, axis]
        offsets = y @ self.basis.mT
        # Squares of squares grow fast.
        lost = ~(y.abs().amax(1) < _FARTHEST) | (offsets != shortest(offsets, self.periods)).any(1)
        return (self.centre + offsets).masked_fill(lost[:, None], math.nan)

    def given(self, y: Tensor, axes: int | slice) -> tuple[Tensor, Tensor]:
        """The location and log-deviation of these coordinates, given those before them."""
        terms = _terms(y, self.pairs)
        location = terms.inner(self.location[axes])
        log_scale = terms[:, : 1 + y.shape[1]].inner(self.log_scale[axes])
        return location, log_scale.clamp(-_MAX_LOG_SCALE, _MAX_LOG_SCALE)


def fit_autoregressive(
    model: Model, sample: Sample, mixture: Gaussians, winners: Sequence[Family]
) -> list[Autoregressive]:
    """One component for each promising basis, or at the posterior for each separate mode."""
    earlier = [winner for winner in winners if isinstance(winner, Autoregressive)]
    modes = separate(mixture, sample, _MOST_MODES) if model.beta == 1 else []
    if not modes:
        fits = _in_bases(model, sample, mixture, next(iter(earlier), None), model.beta == 1)
        return fits + [_with_marginals(fit, sample) for fit in fits[:1] if model.beta == 1]
    fits = []
    for points, own in modes:
        some = points.x[points.resampled(FEWEST_POINTS)]
        plain = [one._replace(marginals=None).log_densities(some) for one in earlier]
        gains = [float((log_q - own.log_prob(some)).mean()) for log_q in plain]
        is_known = max(gains, default=-math.inf) > -_OUTCLASSED
        last = earlier[gains.index(max(gains))] if is_known else None
        best = _in_bases(model, points, own, last, afresh=False)[:1]
        fits += best + [_with_marginals(fit, points) for fit in best]
    return [fit for fit in fits if _bends(fit)] or fits[:1]


def _in_bases(
    model: Model, sample: Sample, mixture: Gaussians, last: Autoregressive | None, afresh: bool
) -> list[Autoregressive]:
    """The best comes first. Unless `afresh`, the `last` basis is mostly only refined."""
    dim, device = model.dim, sample.x.device
    pairs = torch.triu_indices(dim, dim, device=device)
    if dim > _MAX_CROSSED or sample.ess < _CROSSED_EACH * pairs.shape[1]:
        pairs = torch.arange(dim, device=device).repeat(2, 1)
    terms = 1 + dim + pairs.shape[1]
    if not 2 <= dim <= _MAX_DIM or sample.ess < 2 * terms + _SPARE_POINTS:
        return []
    sample = sample.thinned(
        model.sample_size(max(_FITTED_POINTS, _FITTED_EACH * terms), terms + dim**2)
    )
    if (sample.x == sample.x[0]).all(0).any():  # as from chains that never moved
        return []
    centre, weights = _centre(model, sample), sample.log_weights.exp()
    offsets = shortest(sample.x - centre, model.periods)
    in_basis = functools.partial(_in_basis, model, sample, centre, pairs)

    def merit(fit: Autoregressive) -> float:
        return float(fit.log_densities(sample.x)[0] @ weights)

    turned, fits = [] if last is None else [in_basis(last.basis)], []
    if not turned or afresh or torch.rand((), device=device) < _AFRESH:
        factor = moments(sample._replace(x=offsets)).factors[0]
        fits = [in_basis(factor.norm(dim=1).diag()), in_basis(factor.norm(dim=1).diag().flip(1))]
        turned.append(in_basis(_straightest_first(sample, offsets, factor, pairs)))
    gaussian = float(mixture.log_prob(sample.x) @ weights)
    for fit in turned:
        # Turning is dear, and is only a refinement.
        leads = merit(fit) > max([gaussian + _OUTCLASSED / 2, *map(merit, fits)]) - _TIED
        for _turn in range((leads and dim <= _TURNED) * (_TURNS if fits else 1)):
            before, fit = fit, in_basis(_sheared(fit, offsets, weights))
            if not merit(fit) > merit(before) + _WORTHWHILE:
                fit = max(before, fit, key=merit)
                break
        fits.append(fit)
    ranked = sorted(fits, key=merit, reverse=True)
    least = merit(ranked[0]) - _OUTCLASSED
    return [fit for fit in ranked if merit(fit) > least and _bends(fit)] or fits[:1]


def _with_marginals(fit: Autoregressive, sample: Sample) -> Autoregressive:
    """For residuals that are skewed, or have heavy tails."""
    return fit._replace(marginals=smooth_product(fit.residuals(sample.x)[0], sample.log_weights))


def _bends(fit: Autoregressive) -> bool:
    return bool(fit.pairs.numel() or fit.log_scale[:, 1:].any())


def _in_basis(
    model: Model, sample: Sample, centre: Tensor, pairs: Tensor, basis: Tensor
) -> Autoregressive:
    y = shortest(sample.x - centre, model.periods) @ basis.inverse().mT
    return Autoregressive(centre, basis, *_regress(sample, y, pairs), model.periods)


def _sheared(fit: Autoregressive, offsets: Tensor, weights: Tensor) -> Tensor:
    """A Gauss-Newton step on the basis, which mixes later coordinates into earlier ones.

    Squaring magnifies a slightly wrong direction, so correlations alone do not fix it well enough.
    """
    y, dim = offsets @ fit.basis.inverse().mT, len(fit.basis)
    location, log_scale = fit.given(y, slice(None))
    quadratic = y.new_zeros(dim, dim, dim)
    quadratic[:, fit.pairs[0], fit.pairs[1]] = fit.location[:, 1 + dim :]
    identity = torch.eye(dim, dtype=y.dtype, device=y.device)
    slopes = identity - fit.location[:, 1 : 1 + dim] - y.inner(quadratic + quadratic.mT)
    slopes, residuals = slopes / log_scale.exp()[..., None], (y - location) / log_scale.exp()
    weighted = weights[:, None, None] * slopes.mT
    rows, columns = torch.triu_indices(dim, dim, 1, device=y.device)
    gradient = ((weighted @ residuals[..., None])[..., 0].mT @ y)[rows, columns]
    curvature = (weighted @ slopes).flatten(1).mT @ (y[:, :, None] * y[:, None]).flatten(1)
    curvature = curvature.view(dim, dim, dim, dim)[rows[:, None], rows, columns[:, None], columns]
    shear = identity.index_put((rows, columns), -_inverse(curvature) @ gradient)
    return fit.basis @ shear.inverse()


def _terms(y: Tensor, pairs: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(y[:, :1]), y, y[:, pairs[0]] * y[:, pairs[1]]], 1)


def _centre(model: Model, sample: Sample) -> Tensor:
    """The mean, taken round the circle for an angle."""
    weights, periods = sample.log_weights.exp(), model.traits.periods
    turns = 2 * math.pi * sample.x / periods
    circular = torch.atan2(weights @ turns.sin(), weights @ turns.cos()) * periods / (2 * math.pi)
    return model.wrap(torch.where(periods > 0, circular, weights @ sample.x))


def _straightest_first(sample: Sample, offsets: Tensor, factor: Tensor, pairs: Tensor) -> Tensor:
    """A basis in order of how well quadratics predict each direction: canonical correlations."""
    weights = sample.log_weights.exp()[:, None]
    white = torch.linalg.solve_triangular(factor.mT, offsets, upper=True, left=False)
    products = white[:, pairs[0]] * white[:, pairs[1]]
    products = products - (weights * products).sum(0)
    cross = (weights * products).mT @ white
    explained = cross.mT @ _inverse((weights * products).mT @ products) @ cross
    return factor @ torch.linalg.eigh(explained).eigenvectors


def _regress(sample: Sample, y: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The pairs in use, and the coefficients of each coordinate's location and log-deviation."""
    dim, terms, weights = y.shape[1], _terms(y, pairs), sample.log_weights.exp()
    latest = torch.cat([torch.arange(-1, dim, device=y.device), pairs[1]])
    location, log_scale = y.new_zeros(dim, len(latest)), y.new_zeros(dim, 1 + dim)
    promising = _screened(terms, y, weights, latest, sample.ess)
    for axis in range(dim):
        earlier = indices_of(promising[axis])
        found = _regress_one(terms[:, earlier], y[:, axis], weights, 1 + axis, sample.ess)
        location[axis, earlier], log_scale[axis, : 1 + axis] = found
    used = location.any(0)
    used[: 1 + dim] = True
    return pairs[:, used[1 + dim :]], location[:, used], log_scale


def _screened(terms: Tensor, y: Tensor, weights: Tensor, latest: Tensor, ess: float) -> Tensor:
    """`[d, T]`: the earlier terms that may be significant. One factor serves every regression."""
    order, axes = latest.argsort(stable=True), torch.arange(y.shape[1], device=y.device)
    weighted, earlier = terms[:, order] * weights[:, None], latest[order] < axes[:, None]
    root = cholesky((weighted.mT @ terms[:, order])[None])[0]
    inverse = torch.linalg.solve_triangular(root, torch.ones_like(root[0]).diag(), upper=False)
    explained = (inverse @ (weighted.mT @ y)).mT * earlier
    noise = (weights @ y.square() - explained.square().sum(1)).clamp(min=0)
    variances = noise[:, None] * (earlier.to(y) @ inverse.square()) / ess
    kept = ~((explained @ inverse).square() < variances)
    return (earlier & (kept | (order <= y.shape[1])))[:, order.argsort()]


def _regress_one(
    terms: Tensor, y: Tensor, weights: Tensor, linear: int, ess: float
) -> tuple[Tensor, Tensor]:
    """Weighted least squares, in turn with Fisher scoring of the log-deviation."""
    first, log_scale = terms[:, :linear], terms.new_zeros(linear)
    for _ in range(_ITERATIONS):
        precision = (-2 * (first @ log_scale).clamp(-_MAX_LOG_SCALE, _MAX_LOG_SCALE)).exp()
        location = _sparse_fit(terms, y, weights * precision, linear, ess)
        squares = (y - terms @ location).square()
        # Logs of squares give a start that outliers cannot upset.
        target = (squares + _SQUARES[0] * (weights @ squares) + TINY_ROOT).log() / 2 - _LOG_CHI
        log_scale = _sparse_fit(first, target, weights, 1, ess)
        ratios = squares * (-2 * first @ log_scale).exp()
        log_scale[0] += (
            (weights @ ratios.clamp(max=_SQUARES[1])).clamp(min=_LEAST_RATIO)
        ).log() / 2
        if not log_scale[1:].any():
            break
    return location, log_scale


def _sparse_fit(terms: Tensor, y: Tensor, weights: Tensor, always: int, ess: float) -> Tensor:
    """Least squares on the first `always` terms, and on those of the rest that are significant."""
    weighted = terms * weights[:, None]
    gram, moment, total = weighted.mT @ terms, weighted.mT @ y, weights @ y.square()
    kept = torch.arange(terms.shape[1], device=y.device)
    # Correlated terms hide each other, so the bar is raised in steps.
    for bar in (SIGNIFICANT - 1, SIGNIFICANT, 0):
        inverse = _inverse(gram[kept][:, kept])
        coefficients = inverse @ moment[kept]
        if not bar or len(kept) == always:
            break
        noise = (total - coefficients @ moment[kept]).clamp(min=0) * inverse.diagonal() / ess
        kept = kept[(kept < always) | (coefficients.square() > bar**2 * noise)]
    return torch.zeros_like(moment).index_copy(0, kept, coefficients)


def _inverse(gram: Tensor) -> Tensor:
    ridge = (_RIDGE * gram.diagonal() + TINY_ROOT).diag()
    return torch.linalg.inv_ex(gram + ridge).inverse.nan_to_num(0, 0, 0)
