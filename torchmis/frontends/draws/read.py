"""Reading posterior draws in any of their forms."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.constraints import Constraint

from torchmis.ops.checks import kind_of, one_of
from torchmis.ops.shapes import flatten_from
from torchmis.priors.codings import Bijection, interior
from torchmis.priors.space import Parameter, Space
from torchmis.proposals.support import elementwise
from torchmis.running.samplers import as_numbers, from_other_tools

_LAYOUTS = ("draw", "chain,draw", "draw,chain")
_ROUNDING, _PRINTED = 1e-7, 3e-5  # the second for samplers that print six digits
_MOST_ROWS = 2000


class GivenDraws(NamedTuple):
    """The user's draws, read."""

    space: Space
    u: Tensor  # [S, dim], in its coordinates
    notes: list[str]  # on what may have been misread


def read_draws(
    draws: Any, support: Any, exact: bool, layout: Any = None, variables: Any = None
) -> GivenDraws:
    """Check the draws, and give them coordinates."""
    if layout is not None:
        one_of("layout", layout, _LAYOUTS)
    draws, own_layout, skipped = from_other_tools(draws)
    named, layout = isinstance(draws, Mapping), own_layout or layout
    supports = _supports(support, named)
    if variables is not None:
        supports = {
            name: kind
            for name, kind in supports.items()
            if name in _names(variables) or name not in draws
        }
        draws = _picked(draws, _names(variables))
    entries = {
        name: as_numbers(name, part) for name, part in (draws if named else {"x": draws}).items()
    }
    if not entries or any(values.ndim == 0 for values in entries.values()):
        raise ValueError("draws must hold at least one parameter, each with a row for every draw")
    ranks = [
        values.ndim - _event_rank(supports.get(name, support)) for name, values in entries.items()
    ]
    notes = []
    if layout is None and not _has_chains(entries, min(ranks), named):
        layout, notes = "draw", _look_of_walkers(entries, min(ranks)) if named else []
    if layout != "draw":
        if min(ranks) < 2:
            raise ValueError(f"with layout={layout!r}, draws must have two leading dimensions")
        entries = {name: values.flatten(0, 1) for name, values in entries.items()}
    if isinstance(support, Constraint):
        supports = dict.fromkeys(entries, support)
    if unknown := [name for name in supports if name not in entries]:
        raise ValueError(f"support names {unknown}, but draws has only {list(entries)}")
    if len(lengths := {len(values) for values in entries.values()}) > 1:
        raise ValueError(f"draws must all have the same number of rows, got {sorted(lengths)}")

    parameters, columns = [], []
    for name, values in entries.items():
        values = _unrounded(values, supports.get(name, constraints.real))
        coding = _coding(name, values, supports.get(name, constraints.real))
        # Samplers print few digits, which can leave a draw on the very edge.
        u = coding.encode(interior(values, coding.support, torch.float64))
        parameters.append(Parameter(name, lambda _, coding=coding: coding, coding))  # type: ignore[misc]
        columns.append(flatten_from(u, 1))
    dtype = max((values.dtype for values in entries.values()), key=lambda dtype: dtype.itemsize)
    u = torch.cat(columns, 1)
    space = Space(parameters, named, torch.float64 if exact else dtype, u.device, has_prior=False)
    u = u[space.decode(u)[1].isfinite()] if len(u) else u
    _require_variation(space, u, named)
    if named and len(u):
        _require_no_derived(space, u)
    return GivenDraws(space, u, [*skipped, *notes])


def _supports(support: Any, named: bool) -> dict[str, Constraint]:
    given = dict(support) if named and isinstance(support, Mapping) else {}
    for value in given.values() if given or support is None or support == {} else [support]:
        if not isinstance(value, Constraint):
            raise TypeError(
                "support must be a torch constraint such as constraints.positive, or a dict of "
                f"them if draws is a dict, got {kind_of(value)}"
            )
    return given


def _names(variables: Any) -> list[Any]:
    return [variables] if isinstance(variables, str) else list(variables)


def _picked(draws: Any, names: list[Any]) -> dict[str, Any]:
    if not isinstance(draws, Mapping):
        raise TypeError("variables picks parameters by name, but draws is one array with no names")
    if unknown := [name for name in names if name not in draws]:
        raise ValueError(f"variables names {unknown}, but draws has only {list(draws)}")
    return {name: draws[name] for name in names}


def _event_rank(support: Any) -> int:
    return elementwise(support).event_dim if isinstance(support, Constraint) else 0


def _has_chains(entries: dict[str, Tensor], rank: int, named: bool) -> bool:
    """`rank` is the least number of dimensions before those of a support."""
    if not named:
        return entries["x"].ndim > 2 and rank > 1
    leading = {values.shape[:2] for values in entries.values()}
    # [chains, S] and [S, d] differ only in that there are fewer chains than draws.
    return len(leading) == 1 and rank >= 2 and next(iter(leading))[0] < next(iter(leading))[1]


def _look_of_walkers(entries: dict[str, Tensor], rank: int) -> list[str]:
    """An ensemble's `[steps, walkers]` has the same law in every column."""
    leading = {values.shape[:2] for values in entries.values()}
    if len(leading) > 1 or rank < 2 or next(iter(leading))[1] < 2:
        return []
    if any((part.mean(0).std(0) > part.std(0).mean(0) / 2).any() for part in entries.values()):
        return []
    return [
        f"The draws were read as {len(next(iter(entries.values())))} rows, but their columns look "
        "alike, as those of walkers or chains do. If that is what they are, pass "
        'layout="draw,chain". If not, layout="draw" silences this.'
    ]


def _require_variation(space: Space, u: Tensor, named: bool) -> None:
    """Name the first column that is constant, or a linear function of those before it."""
    if len(u) <= space.dim:
        return  # which `kernels_around` reports
    centred = u - u.mean(0)
    rest = torch.linalg.qr(centred, mode="r").R.diagonal().abs()
    flat = (rest <= _ROUNDING * centred.norm(dim=0)) | (u == u[0]).all(0)
    if flat.any():
        names = [
            f"{of.name}[{at}]" if size > 1 else of.name
            for of, size in zip(space.parameters, space.sizes, strict=True)
            for at in range(size)
        ]
        faulty = [name for name, is_flat in zip(names, flat.tolist(), strict=True) if is_flat]
        advice = "name the parameters alone in variables=" if named else "drop derived quantities"
        raise ValueError(
            f"draws must vary in every direction, but {faulty[:10]} is constant or follows from "
            f"the others; {advice}"
        )


def _require_no_derived(space: Space, u: Tensor) -> None:
    """Name a column that is a function of others, such as their product or the log of one."""
    values = space.decode(u[:: max(1, len(u) // _MOST_ROWS)])[0]
    assert isinstance(values, dict)
    before = u.new_ones(len(next(iter(values.values()))), 1)
    ranks = before[:, :0]
    for (name, part), size in zip(values.items(), space.sizes, strict=True):
        own = flatten_from(part, 1).double()
        if own.shape[1] != size:  # a simplex, say, whose entries follow from each other
            continue
        terms = before
        if before.shape[1] ** 2 < len(own) / 2:
            terms = before[:, torch.triu_indices(*[before.shape[1]] * 2, device=u.device)].prod(1)
        basis = torch.linalg.qr(terms).Q
        rest = (own - basis @ (basis.mT @ own)).norm(dim=0) / (own - own.mean(0)).norm(dim=0)
        order = own.argsort(0).argsort(0).double()
        order = (order - order.mean(0)) / (order - order.mean(0)).norm(dim=0)
        monotone = ((ranks.mT @ order).abs() > 1 - 1e-8).any(0)
        if 4 * terms.shape[1] < len(own.unique(dim=0)) and ((rest < _PRINTED) | monotone).any():
            raise ValueError(
                f"{name!r} follows from the columns before it, so it is no parameter; name the "
                "parameters alone in variables="
            )
        before = torch.cat([before, (own - own.mean(0)) / own.std(0)], 1)
        ranks = torch.cat([ranks, order], 1)


def _unrounded(values: Tensor, support: Constraint) -> Tensor:
    """Printed rows of a correlation factor are of length 1 only to their last digit."""
    if elementwise(support) is not constraints.corr_cholesky or values.ndim < 3:
        return values
    lengths = values.norm(dim=-1, keepdim=True)
    return values / lengths.where((lengths - 1).abs() < _PRINTED, 1)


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
