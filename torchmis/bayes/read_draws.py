"""Reading posterior draws in any of their forms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.constraints import Constraint

from torchmis.bayes.priors.codings import Bijection, interior
from torchmis.bayes.priors.space import Parameter, Space
from torchmis.ops.checks import kind_of
from torchmis.ops.shapes import flatten_from
from torchmis.proposals.smoothing import checked_draws
from torchmis.proposals.support import elementwise


def read_draws(draws: Any, support: Any, exact: bool) -> tuple[Space, Tensor]:
    """The space of the parameters, and the draws in its coordinates, `[S, dim]`."""
    named = isinstance(draws, Mapping) or hasattr(draws, "posterior")
    supports = _supports(support, named)
    entries = _without_chains(draws, supports) if named else {"x": _one_array(draws, support)}
    if isinstance(support, Constraint):
        supports = dict.fromkeys(entries, support)
    if unknown := [name for name in supports if name not in entries]:
        raise ValueError(f"support names {unknown}, but draws has only {list(entries)}")
    if len(lengths := {len(values) for values in entries.values()}) > 1:
        raise ValueError(f"draws must all have the same number of rows, got {sorted(lengths)}")

    parameters, columns = [], []
    for name, values in entries.items():
        coding = _coding(name, values, supports.get(name, constraints.real))
        # Samplers print few digits, which can leave a draw on the very edge.
        u = coding.encode(interior(values, coding.support, torch.float64))
        parameters.append(Parameter(name, lambda _, coding=coding: coding, coding))  # type: ignore[misc]
        columns.append(flatten_from(u, 1))
    dtype = max((values.dtype for values in entries.values()), key=lambda dtype: dtype.itemsize)
    u = torch.cat(columns, 1)
    space = Space(parameters, named, torch.float64 if exact else dtype, u.device, has_prior=False)
    return space, u[(space.decode(u)[1].isfinite())] if len(u) else u


def _supports(support: Any, named: bool) -> dict[str, Constraint]:
    given = dict(support) if named and isinstance(support, Mapping) else {}
    for value in given.values() if given or support is None or support == {} else [support]:
        if not isinstance(value, Constraint):
            raise TypeError(
                "support must be a torch constraint such as constraints.positive, or a dict of "
                f"them if draws is a dict, got {kind_of(value)}"
            )
    return given


def _tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return checked_draws(values)
    try:
        return checked_draws(np.array(values, dtype=getattr(values, "dtype", np.float64)))
    except TypeError as error:
        raise TypeError(f"draws must be arrays of numbers, got {kind_of(values)}") from error


def _event_rank(support: Any) -> int:
    return elementwise(support).event_dim if isinstance(support, Constraint) else 0


def _one_array(draws: Any, support: Any) -> Tensor:
    values = _tensor(draws)
    if values.ndim == 0:
        raise ValueError("draws must have shape [S, d] or [chains, S, d], got a scalar")
    return values.flatten(0, 1) if values.ndim > 1 + max(1, _event_rank(support)) else values


def _without_chains(draws: Any, supports: dict[str, Constraint]) -> dict[str, Tensor]:
    if hasattr(draws, "posterior") or hasattr(draws, "data_vars"):
        variables = getattr(draws, "posterior", draws).data_vars
        return {
            str(name): _tensor(values.transpose("chain", "draw", ...).values).flatten(0, 1)
            for name, values in variables.items()
        }
    entries = {name: _tensor(values) for name, values in draws.items()}
    if not entries or any(values.ndim == 0 for values in entries.values()):
        raise ValueError("draws must hold at least one parameter, each with a row for every draw")
    leading = {values.shape[:2] for values in entries.values()}
    ranks = [values.ndim - _event_rank(supports.get(name)) for name, values in entries.items()]
    first = next(iter(leading))
    # [chains, S] and [S, d] differ only in that there are fewer chains than draws.
    if len(leading) == 1 and min(ranks) >= 2 and (min(ranks) > 2 or first[0] < first[1]):
        return {name: values.flatten(0, 1) for name, values in entries.items()}
    return entries


def _coding(name: str, values: Tensor, support: Constraint) -> Bijection:
    try:
        coding = Bijection(elementwise(support), values.shape[1:])
    except NotImplementedError as error:
        raise ValueError(f"support of {name!r} must be continuous, got {support}") from error
    inside = coding.support.check(interior(values, support, values.dtype))
    inside = flatten_from(inside, 1).all(1)
    inside &= flatten_from(values - interior(values, support, values.dtype), 1).abs().amax(1) < 1e-6
    if elementwise(support) is constraints.simplex:
        inside = flatten_from(((values.sum(-1) - 1).abs() < 1e-3) & (values >= 0).all(-1), 1).all(1)
    if not inside.all():
        outside = values[~inside][0].tolist()
        raise ValueError(f"draws of {name!r} must lie in their support {support}, got {outside}")
    return coding
