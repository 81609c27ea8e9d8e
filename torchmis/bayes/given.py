"""Posterior draws that the user already has, in the coordinates of the model's prior."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchmis.bayes.described import Described
from torchmis.ops.seeding import seeded
from torchmis.ops.shapes import flatten_from, shown
from torchmis.priors.space import Space
from torchmis.running.checkpoint import are_same
from torchmis.running.samplers import as_numbers, from_other_tools

_MOST_DRAWS = 1024  # each costs a call
_PRINTED = 1e-3  # relative: how near a draw must be to a value that the prior allows


def coordinates_of(draws: Any, described: Described, space: Space) -> Tensor | None:
    """`[S, d]`, for evenly spaced ones. The model knows every shape, so no layout is needed."""
    shapes, inverse = described.inverse or (_shown_as_they_are(described, space), lambda same: same)
    if not shapes:
        return None
    values = _by_name(from_other_tools(draws).draws, shapes, space.named)
    step = math.ceil(len(next(iter(values.values()))) / _MOST_DRAWS)
    values = inverse(
        {name: part[::step].to(space.device, torch.float64) for name, part in values.items()}
    )
    with seeded(0, space.device):
        decoded = space.decode(x := space.encode(values))[0]
    for name, given in values.items():
        found = (decoded[name] if isinstance(decoded, dict) else decoded).double()
        is_near = flatten_from((found - given).abs() <= _PRINTED * (1 + given.abs()), 1).all(1)
        if is_near.double().mean() < 1 / 2:
            raise ValueError(
                f"draws of {name!r} must be values that its prior allows, got "
                f"{shown(given[~is_near][0])}"
            )
    return x


def _shown_as_they_are(described: Described, space: Space) -> dict[Any, torch.Size]:
    """Their shapes. A front end may hold a parameter in another form, whose draws are no use."""
    with seeded(0, space.device), torch.no_grad():
        values = space.decode(space.sample(2))[0]
        seen = described.present(values)
    free = [of for of, size in zip(space.parameters, space.sizes, strict=True) if size]
    if isinstance(seen, dict) and isinstance(values, dict):
        free = [of for of in free if are_same(seen.get(of.name), values[of.name])]
    return {of.name: of.example.shape for of in free}


def _by_name(draws: Any, shapes: Mapping[Any, torch.Size], named: bool) -> dict[Any, Tensor]:
    """Without names on either side, columns are taken in order."""
    sizes = [shape.numel() for shape in shapes.values()]
    if not isinstance(draws, Mapping):
        whole = as_numbers("draws", draws)
        table = _rows(
            "draws", whole, next(iter(shapes.values())) if len(sizes) == 1 else (sum(sizes),)
        )
        parts = flatten_from(table, 1).split(sizes, 1)
        return {
            name: part.reshape(-1, *shapes[name]) for name, part in zip(shapes, parts, strict=True)
        }
    if missing := [name for name in shapes if name not in draws]:
        if named and any(isinstance(name, str) for name in shapes):
            raise ValueError(f"draws lacks the parameters {missing}; it has {list(draws)}")
        columns = [as_numbers(name, part) for name, part in draws.items()]
        leading = min(part.ndim for part in columns)
        table = torch.cat([flatten_from(part, leading) for part in columns], -1)
        return _by_name(columns[0] if len(columns) == 1 else table, shapes, named)
    values = {name: _rows(name, as_numbers(name, draws[name]), shapes[name]) for name in shapes}
    if len(lengths := {len(part) for part in values.values()}) > 1:
        raise ValueError(f"draws must all have the same number of rows, got {sorted(lengths)}")
    return values


def _rows(name: Any, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    leading = values.ndim - len(shape)
    if leading < 1 or values.shape[leading:] != shape or not values.numel():
        wanted = ", ".join(map(str, ["S", *shape]))
        raise ValueError(f"{name!r} must have shape [{wanted}] in draws, got {list(values.shape)}")
    return values.reshape(-1, *shape)
