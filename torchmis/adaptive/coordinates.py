"""Choosing, for each coordinate, between the standard and the natural form."""

import dataclasses
import math

import torch
from torch import Tensor

from torchmis.adaptive.quadratic import foresee
from torchmis.densities.em import matched, moments
from torchmis.densities.gaussians import Gaussians
from torchmis.densities.sample import Sample
from torchmis.model.model import Model
from torchmis.ops.floats import TINY_ROOT
from torchmis.search.curvature import to_the_bound

# A coordinate is natural where the data fix it this well, so that the prior's shape hardly matters.
_BOX, _LINE = 0.35, 0.2
# The standard form bends a ridge sharply where it meets a bound, and a fit loses that end. So a
# box that the data narrow to this width is worth this much log-density for being natural.
_INFORMED, _STRAIGHT = 0.7, 0.25
_JUMP = 10  # how much further quadratics must see in other coordinates, for those to be taken
_JUDGED_POINTS = 1000  # which give a mean log-density well within that credit


def optional(model: Model) -> tuple[Tensor, Tensor]:
    """`[d]` each: the boxes and the lines whose two forms differ in more than their scale."""
    boxes = model.space.mask(lambda of: of.example.natural == "box")
    lines = model.space.mask(
        lambda of: of.example.natural == "line" and (of.dependent or not of.example.is_linear)
    )
    return boxes, lines


def natural_where_narrow(model: Model, fit: Gaussians) -> Tensor:
    """`[d]`: natural where the likelihood decides the shape of `fit`, which is in standard form."""
    (boxes, lines), mass = optional(model), fit.log_mass.softmax(0)
    given_the_rest = fit.whiteners().norm(dim=1).reciprocal()
    clear_of_edges = mass @ (given_the_rest < _BOX * to_the_bound(fit.means)).to(mass) > 0.5
    informed = mass @ (given_the_rest < _LINE).to(mass) > 0.5
    return (model.traits.periods > 0) | (boxes & clear_of_edges) | (lines & informed)


def natural_for_rounds(base: Model, model: Model, sample: Sample, fit: Gaussians) -> Tensor:
    """`[d]`: the best of a few choices for `fit`. `base` is the model in standard form."""
    (boxes, lines), standard = optional(base), fit.converted(model.space, base.space)
    narrow, widths = natural_where_narrow(base, standard), standard.whiteners().norm(dim=1) ** -1
    near_bound = boxes & (standard.log_mass.softmax(0) @ widths < _INFORMED)
    wide = narrow | near_bound
    options = [model.natural, base.natural, narrow, wide, wide | lines, wide & ~lines]
    return most_normal(model, sample, fit, options, _STRAIGHT * near_bound.to(widths))


def natural_for_a_jump(base: Model, model: Model, sample: Sample, fit: Gaussians) -> Tensor | None:
    """A likelihood that is quadratic in the natural values needs no steps, however narrow it is."""
    choices = torch.logical_or(*optional(base))
    if _JUMP * model.beta > 1 or model.natural[choices].all():
        return None
    natural = dataclasses.replace(base.in_natural(choices | base.natural), beta=model.beta)
    there = sample._replace(x=model.space.convert(sample.x, natural.space))
    ahead, rise = foresee(natural, there, moments(there, natural.periods))
    if rise < _JUMP * model.beta or rise < _JUMP * foresee(model, sample, fit)[1]:
        return None
    return base.natural | (
        choices & (ahead.whiteners()[0].norm(dim=0) * natural.traits.spread > 1 / _BOX)
    )


def most_normal(
    model: Model, sample: Sample, fit: Gaussians, options: list[Tensor], credit: Tensor | float = 0
) -> Tensor:
    """The choice in which the parts of `fit` are most Gaussian. Plain ones get `credit[d]`."""
    distinct = {tuple(option.tolist()): option for option in options}
    if len(distinct) == 1:
        return options[0]
    sample = sample.thinned(_JUDGED_POINTS)
    shares = fit.log_terms(sample.x).softmax(0) * sample.log_weights.exp() + TINY_ROOT
    masses = shares.sum(1)

    def normality(natural: Tensor) -> float:
        """With the prior as a common measure."""
        space = model.space.with_natural(natural)
        x = model.space.convert(sample.x, space)
        found = matched(fit.converted(model.space, space), x, shares / masses[:, None])
        merit = masses @ found.log_peaks() - space.decode(x)[1] @ sample.log_weights.exp()
        return float((merit + (credit * natural).sum()).nan_to_num(-math.inf, -math.inf))

    return max(distinct.values(), key=normality)
