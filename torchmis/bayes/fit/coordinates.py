"""Choosing, for each coordinate, between the standard and the plain form."""

import torch
from torch import Tensor

from torchmis.bayes.densities.em import moments
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.explore.exploration import Exploration
from torchmis.bayes.model.model import Model

# A coordinate is plain where the data fix it this well, so that the prior's shape does not matter.
_BOX, _LINE = 0.35, 0.2


def choose_plain(model: Model, exploration: Exploration) -> Tensor:
    """`[d]`: plain where the likelihood decides the shape, and standard where the prior does."""
    space, summits = model.space, exploration.summits
    plain, boxes = model.traits.periods > 0, space.mask(lambda of: of.example.plain == "box")
    # The two forms of a normal differ only in scale, unless that depends on other parameters.
    lines = space.mask(
        lambda of: of.example.plain == "line" and (of.dependent or not of.example.is_linear)
    )
    if not exploration.summits_mislead:
        top = summits.select(summits.log_mass.topk(min(8, len(summits.x))).indices)
        laplace = top.laplace(model)
        given_the_rest, mass = laplace.whiteners().norm(dim=1).reciprocal(), laplace.log_mass.exp()
        # The edge of a box is about 1 / (|u| + 0.8) away, in deviations of its standard form.
        clear_of_edges = mass @ (given_the_rest * (top.x.abs() + 0.8) < _BOX).to(mass) > 0.5
        informed = mass @ (given_the_rest < _LINE).to(mass) > 0.5
        plain = plain | (boxes & clear_of_edges) | (lines & informed)
    if exploration.visits and lines.any():
        sample = exploration.visits[-1].sample.thinned(2000)
        options = (plain, plain & ~lines, plain | lines)
        plain = max(options, key=lambda option: _normality(model, sample, option))
    if (symmetry := exploration.symmetry) is not None:
        plain = plain.clone()
        plain[symmetry.columns] = (
            plain[symmetry.columns].all(1, keepdim=True).expand_as(symmetry.columns)
        )
    return plain


def _normality(model: Model, sample: Sample, plain: Tensor) -> float:
    """How well one Gaussian fits in these coordinates, with the prior as a common measure."""
    other = model.in_plain(plain)
    x = model.space.convert(sample.x, other.space)
    log_ratio = moments(sample._replace(x=x)).log_prob(x) - other.log_prior(x)
    return float(torch.nan_to_num(sample.log_weights.exp() @ log_ratio, -torch.inf, -torch.inf))
