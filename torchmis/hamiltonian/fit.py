"""Fitting a reference to draws `[B, d]` by their gradients, which say far more than they do."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.hamiltonian.reference import (
    Conditional,
    Gaussian,
    Hierarchy,
    Reference,
    hubs_of,
    log_density,
    log_normal,
)
from torchmis.hamiltonian.roots import Root, fit_root, widened
from torchmis.ops.floats import TINY
from torchmis.ops.portable import median
from torchmis.settings import FEWEST_POINTS

_MOST_HUBS, _SPARE = 8, 6  # and the further coordinates that are tried as hubs
_STANDS_OUT = 1.5  # times the least sway, that a hub must have for a hierarchy to be tried
_CLEAR = 3  # times the median sway
_HELPS = 0.05  # the share of the spread that it must gain, since it makes every step slower
_TURNS, _ITERATIONS = 3, 12  # of the root against the coefficients, and of L-BFGS in each
_MOST_NUMBERS = 2**19  # in the draws that L-BFGS sees
_LOG_NOISE = 4.4  # four deviations of the log of a normal's size
_RIDGE, _SMOOTHING = 1e-6, 0.1  # of a regression, and of the absolute value in the loss


class Misfit(NamedTuple):
    """The median and the mean absolute deviation of log(target / reference)."""

    level: float
    spread: float

    @property
    def total(self) -> float:
        """By which references are compared. Only the level shows mass that one wastes elsewhere."""
        return self.level + self.spread


def fit_gaussian(x: Tensor, grad: Tensor) -> Gaussian:
    """The gradients correct the mean, as a step of Newton's would."""
    root = fit_root(x, grad)
    return Gaussian(x.mean(0) + root.colour(root.pull(grad.mean(0))), widened(root, x, grad))


@torch.no_grad()
def fit_reference(
    x: Tensor, log_p: Tensor, grad: Tensor, last: Reference | None = None
) -> Reference:
    """A hierarchy if it fits better than a Gaussian. The `last` one's hubs are tried again."""
    plain = fit_gaussian(x, grad)
    choices = _new_hubs(plain, x, grad)
    if isinstance(last, Hierarchy):
        old = hubs_of(last)
        choices = [old, *(new for new in choices if set(new.tolist()) != set(old.tolist()))]
    fits: list[Reference] = [plain, *(_fit_hierarchy(x, log_p, grad, hubs) for hubs in choices)]
    misfits = [misfit(fit, x, log_p) for fit in fits]
    costs = [
        one.total - _HELPS * one.spread * (fit is plain)
        for fit, one in zip(fits, misfits, strict=True)
    ]
    return fits[costs.index(min(costs))]


def misfit(reference: Reference, x: Tensor, log_p: Tensor) -> Misfit:
    """To draws of the target."""
    ratio = log_p - log_density(reference, x)
    level = median(ratio, 0)
    found = torch.stack([level, (ratio - level).abs().mean()])
    return Misfit(*found.nan_to_num(math.inf, math.inf).tolist())


def _new_hubs(plain: Gaussian, x: Tensor, grad: Tensor) -> list[Tensor]:
    """Of the coordinates that fit worst, those that most sway the size of the other gradients.

    More draws allow more hubs, beyond those that are plain to see.
    """
    order = median((plain.whiten(x) + plain.pull(x, grad)).abs(), 0).argsort(descending=True)
    tried = order[: _MOST_HUBS + _SPARE]
    rows = torch.cat([tried, order[-1:]])
    causes, effects = (
        torch.nn.functional.normalize(part - part.mean(0), dim=0)
        for part in (x[:, rows], _log_sizes(grad))
    )
    sway = (causes.mT @ effects).scatter(1, rows[:, None], 0).square().sum(1)
    count = max(len(x) // FEWEST_POINTS, int((sway > _CLEAR * median(sway, 0)).sum()))
    count = min(count, _MOST_HUBS, x.shape[1] // 2) * bool(sway.max() > _STANDS_OUT * sway.min())
    return [tried[sway[:-1].topk(count).indices]] if count else []


def _fit_hierarchy(x: Tensor, log_p: Tensor, grad: Tensor, chosen: Tensor) -> Hierarchy:
    order = torch.ones_like(x[0]).index_fill(0, chosen, 0).argsort(stable=True)
    hubs, rest = x[:, order].tensor_split([len(chosen)], 1)
    direct, slope = grad[:, order].tensor_split([len(chosen)], 1)
    body = _fit_conditional(hubs, rest, slope)
    shift, log_scale = body.given(hubs)
    log_rest = log_normal(body.root.whiten((rest - shift) / log_scale.exp())) - log_scale.sum(1)
    through = body.pull_to_hubs(hubs, rest - shift, slope)
    top = fit_reference(hubs, log_p - log_rest, direct + through)
    return Hierarchy(order, order.argsort(), top, body)


def _fit_conditional(hubs: Tensor, x: Tensor, grad: Tensor) -> Conditional:
    """The root and the coefficients in turn, from a start that is exact on Neal's funnel."""
    blank = Conditional(hubs.mean(0), hubs.std(0), x, x, Root.diagonal(x[0]))
    features = blank.features(hubs)
    inverse = torch.linalg.inv_ex(_gram(features, torch.ones_like(x[:, :1]))[0]).inverse
    # Gradients have mean 0, so their size shows the scale before the shift is known.
    log_scales = -inverse @ features.mT @ _log_sizes(grad)
    log_scales *= (1 - _LOG_NOISE**2 * inverse.diag()[:, None] / log_scales.square()).clamp(min=0)
    log_scales[0] = 0
    weights = (-2 * features @ log_scales).exp()
    sums = ((weights * x).mT @ features)[..., None]
    shifts = torch.linalg.solve_ex(_gram(features, weights), sums).result[..., 0].mT
    fit = blank._replace(shifts=shifts, log_scales=log_scales)
    whitener = torch.linalg.cholesky_ex(len(x) * inverse).L
    some = torch.randperm(len(x), device=x.device)[
        : max(FEWEST_POINTS, _MOST_NUMBERS // x.shape[1])
    ]
    for _ in range(_TURNS):
        shift, log_scale = fit.given(hubs)
        fit = fit._replace(root=fit_root((x - shift) / log_scale.exp(), grad * log_scale.exp()))
        fit = _refined(fit, whitener, hubs[some], x[some], grad[some])
    shift, log_scale = fit.given(hubs)
    return fit._replace(
        root=widened(fit.root, (x - shift) / log_scale.exp(), grad * log_scale.exp())
    )


def _refined(
    fit: Conditional, whitener: Tensor, hubs: Tensor, x: Tensor, grad: Tensor
) -> Conditional:
    """With coefficients that lower the Fisher divergence, in a form that outliers do not own."""
    changes = fit.shifts.new_zeros(2, *fit.shifts.shape).requires_grad_()
    optimiser = torch.optim.LBFGS([changes], max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

    def changed() -> Conditional:
        shifts, log_scales = whitener @ changes
        return fit._replace(
            shifts=fit.shifts + fit.root.colour(shifts), log_scales=fit.log_scales + log_scales
        )

    def loss() -> Tensor:
        shift, log_scale = changed().given(hubs)
        scale = log_scale.exp()
        errors = fit.root.whiten((x - shift) / scale) + fit.root.pull(grad * scale)
        total = (errors.square() + _SMOOTHING).sqrt().mean(0).sum()
        (changes.grad,) = torch.autograd.grad(total, changes)
        return total.detach()

    optimiser.step(loss)
    return changed()


def _log_sizes(grad: Tensor) -> Tensor:
    return grad.abs().clamp(min=TINY).log()


def _gram(features: Tensor, weights: Tensor) -> Tensor:
    """`[m, F, F]`, for each column of `weights[B, m]`."""
    size = features.shape[1]
    gram = (weights.mT @ (features[:, :, None] * features[:, None]).flatten(1)).view(-1, size, size)
    return gram + _RIDGE * gram[:, :1, :1] * torch.eye(size, dtype=gram.dtype, device=gram.device)
