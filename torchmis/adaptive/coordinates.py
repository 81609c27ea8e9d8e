"""Choosing, for each coordinate, between the standard and the plain form."""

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
from torchmis.search.curvature import to_the_wall

# A coordinate is plain where the data fix it this well, so that the prior's shape does not matter.
_BOX, _LINE = 0.35, 0.2
# The standard form bends a ridge sharply where it meets a wall, and a fit then loses that end. So a
# box that the data narrow to this width is worth this much log-density for being plain.
_INFORMED, _STRAIGHT = 0.7, 0.25
_LEAP = 10  # how much further quadratics must see in other coordinates, for those to be taken
_JUDGED_POINTS = 1000  # which give a mean log-density well within that credit


def optional(model: Model) -> tuple[Tensor, Tensor]:
    """`[d]` each: the boxes and the lines whose two forms differ in more than their scale."""
    boxes = model.space.mask(lambda of: of.example.plain == "box")
    lines = model.space.mask(
        lambda of: of.example.plain == "line" and (of.dependent or not of.example.is_linear)
    )
    return boxes, lines


def plain_where_narrow(model: Model, fit: Gaussians) -> Tensor:
    """`[d]`: plain where the likelihood decides the shape of `fit`, which is in standard form."""
    (boxes, lines), mass = optional(model), fit.log_mass.softmax(0)
    given_the_rest = fit.whiteners().norm(dim=1).reciprocal()
    clear_of_edges = mass @ (given_the_rest < _BOX * to_the_wall(fit.means)).to(mass) > 0.5
    informed = mass @ (given_the_rest < _LINE).to(mass) > 0.5
    return (model.traits.periods > 0) | (boxes & clear_of_edges) | (lines & informed)


def plain_for_rounds(base: Model, model: Model, sample: Sample, fit: Gaussians) -> Tensor:
    """`[d]`: the best of a few choices for `fit`. `base` is the model in standard form."""
    (boxes, lines), standard = optional(base), fit.converted(model.space, base.space)
    narrow, widths = plain_where_narrow(base, standard), standard.whiteners().norm(dim=1) ** -1
    walled = boxes & (standard.log_mass.softmax(0) @ widths < _INFORMED)
    wide = narrow | walled
    options = [model.plain, base.plain, narrow, wide, wide | lines, wide & ~lines]
    return most_normal(model, sample, fit, options, _STRAIGHT * walled.to(widths))


def plain_for_a_leap(base: Model, model: Model, sample: Sample, fit: Gaussians) -> Tensor | None:
    """A likelihood that is quadratic in the plain values needs no steps, however narrow it is."""
    choices = torch.logical_or(*optional(base))
    if _LEAP * model.power > 1 or model.plain[choices].all():
        return None
    plain = dataclasses.replace(base.in_plain(choices | base.plain), power=model.power)
    there = sample._replace(x=model.space.convert(sample.x, plain.space))
    ahead, rise = foresee(plain, there, moments(there, plain.periods))
    if rise < _LEAP * model.power or rise < _LEAP * foresee(model, sample, fit)[1]:
        return None
    return base.plain | (
        choices & (ahead.whiteners()[0].norm(dim=0) * plain.traits.spread > 1 / _BOX)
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

    def normality(plain: Tensor) -> float:
        """With the prior as a common measure."""
        space = model.space.with_plain(plain)
        x = model.space.convert(sample.x, space)
        found = matched(fit.converted(model.space, space), x, shares / masses[:, None])
        merit = masses @ found.log_peaks() - space.decode(x)[1] @ sample.log_weights.exp()
        return float((merit + (credit * plain).sum()).nan_to_num(-math.inf, -math.inf))

    return max(distinct.values(), key=normality)
