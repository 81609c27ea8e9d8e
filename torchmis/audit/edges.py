"""Does mass lie where floats run out, with a likelihood that is still changing there?"""

import torch
from torch import Tensor

from torchmis.adaptive.integrate import Estimate
from torchmis.estimators.findings import Finding
from torchmis.model.model import Model
from torchmis.ops.shapes import flatten_from
from torchmis.priors.space import Space
from torchmis.search.exploration import Exploration
from torchmis.settings import FEWEST_POINTS

_NEAR_OVERFLOW = 0.4  # the power of the largest float; from a half on, squares overflow
_HALVINGS = 20  # of the way to the nearest other value
_STEPS = [0.03 * 2**step for step in range(24)]  # in standard coordinates


def check_edges(model: Model, _: Exploration, estimate: Estimate) -> Finding | None:
    """Many coordinates then stand for one value. That is harmless if the likelihood is flat."""
    space, sample = model.space, estimate.sample
    if not space.has_prior or model.traits.noisy:
        return None
    x = estimate.pool.model.space.convert(sample.x[sample.resampled(FEWEST_POINTS)], space)
    values = _values(space, x)
    is_huge = (values.abs() > torch.finfo(space.dtype).max ** _NEAR_OVERFLOW).any(1)
    share = (is_huge & (model.log_prior(x) < model.traits.rare)).double().mean()
    if share > estimate.material_share(model):
        return Finding(
            "The likelihood keeps rising until floats overflow, so Z is probably infinite. Check "
            "that it is bounded, and that the prior is the one you meant."
        )
    stuck = (_values(space, x + _STEPS[0]) == values) & (_values(space, x - _STEPS[0]) == values)
    x, values, stuck = (part[stuck.any(1)] for part in (x, values, stuck))
    if not len(x):
        return None
    inward = _nearest_change(space, x, values, stuck)
    at_edge, inside = model.evaluate(torch.cat([x, inward])).log_likelihood.chunk(2)
    change = float((at_edge - inside).abs().nan_to_num(0).clamp(max=1).sum()) / FEWEST_POINTS
    if change < estimate.material_share(model) / 2:
        return None
    names = [
        of.name for of, size in zip(space.parameters, space.sizes, strict=True) for _ in range(size)
    ]
    return Finding(
        f"{len(x) / FEWEST_POINTS:.0%} of the mass lies where {space.dtype} cannot tell values of "
        f"{names[int(stuck.sum(0).argmax())]!r} apart, though the likelihood depends on them. Give "
        "the prior on a transformed parameter, such as its logarithm or its normal score."
    )


def _nearest_change(space: Space, x: Tensor, values: Tensor, stuck: Tensor) -> Tensor:
    """`x` with each stuck coordinate moved just far enough to change its value."""
    near, far, still = x, x, stuck
    for step in (sign * step for step in _STEPS for sign in (1, -1)):
        freed = still & (_values(space, x + step * stuck) != values)
        far, still = torch.where(freed, x + step, far), still & ~freed
        if not still.any():
            break
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        same = _values(space, middle) == values
        near, far = torch.where(same, middle, near), torch.where(same, far, middle)
    # One step further, since a clamp gives way by degrees.
    return far + (far - x).sign() * _STEPS[0] * far.abs().clamp(min=1)


def _values(space: Space, x: Tensor) -> Tensor:
    """`[B, d]`: the value of each coordinate, or NaN if it has none of its own."""
    values = space.decode(x)[0]
    parts = [
        flatten_from(part, 1).to(x)
        for part in (values.values() if isinstance(values, dict) else [values])
    ]
    own = zip(parts, x.split(space.sizes, 1), space.parameters, strict=True)
    return torch.cat(
        [
            part if part.shape == u.shape and of.example.is_continuous else u * torch.nan
            for part, u, of in own
        ],
        1,
    )
