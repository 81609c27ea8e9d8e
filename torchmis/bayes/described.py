"""Priors that are not given as named distributions: the unit cube, and a list of scalars."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

from torchmis.ops import checks
from torchmis.ops.shapes import Batch, first_entry, map_batch, rows_of
from torchmis.results.result import Mode, Result
from torchmis.running.blackbox import BlackBox, as_numpy


class UnitCube:
    """A prior in the convention of dynesty, UltraNest and MultiNest.

    The likelihood may then be theirs too: a NumPy function that takes what the transform returns.

    Args:
        prior_transform: maps a NumPy point of the unit cube to the parameters. It may sort or
            couple them, and may work in place.
        ndim: the dimension of the cube.
        vectorized: whether it takes a batch `[B, ndim]`.
    """

    def __init__(
        self, prior_transform: Callable[[Any], Any], ndim: int, vectorized: bool = False
    ) -> None:
        checks.function("prior_transform", prior_transform)
        self.prior_transform, self.vectorized = prior_transform, bool(vectorized)
        self.ndim = checks.whole_number("ndim", ndim)

    def __call__(self, u: Tensor) -> Batch:
        """The parameters at `u[B, ndim]`."""
        points = as_numpy(u)
        if self.vectorized:
            values = _transformed(self.prior_transform, points)
        else:
            rows = [_transformed(self.prior_transform, point) for point in points]
            values = map_batch(lambda *parts: np.stack(parts), *rows)
        values = map_batch(lambda part: torch.as_tensor(np.asarray(part), device=u.device), values)
        for part in values.values() if isinstance(values, dict) else [values]:
            if part.shape[:1] != u.shape[:1]:
                raise ValueError(
                    f"prior_transform must return {len(u)} rows, got shape {list(part.shape)}"
                )
        return values


class Described(NamedTuple):
    """A model as `read_prior` and the method take it."""

    log_likelihood: Callable[[Any], Any]
    prior: Any
    exact: bool  # whether values stay in float64
    present: Callable[[Any], Batch] = lambda values: values  # from the prior's values to the user's


def describe(log_likelihood: Callable[[Any], Any], prior: Any) -> Described:
    """From any form of the arguments of `evidence`."""
    checks.function("log_likelihood", log_likelihood)
    exact = isinstance(log_likelihood, BlackBox)
    if isinstance(prior, UnitCube):
        if getattr(log_likelihood, "gradient", None) is not None and exact:
            raise ValueError(
                "a gradient cannot pass through a UnitCube; name the prior's distributions"
            )
        cube = Uniform(torch.zeros(prior.ndim, dtype=torch.float64, device="cpu"), 1)
        function = log_likelihood if exact else _EitherKind(log_likelihood, prior.vectorized)
        return Described(_After(function, prior), cube, True, prior)
    if isinstance(prior, list | tuple) and prior:
        return Described(_After(log_likelihood, _stacked), dict(enumerate(prior)), exact, _stacked)
    return Described(log_likelihood, prior, exact)


def presented(result: Result, present: Callable[[Any], Batch]) -> Result:
    """The same result with its samples and modes mapped to other parameters."""
    if not len(first_entry(result.samples)):
        return result
    modes = result.modes
    if modes:
        places = present(map_batch(lambda *at: torch.stack(at), *(mode.location for mode in modes)))
        modes = [Mode(mode.share, rows_of(places, row)) for row, mode in enumerate(modes)]
    return dataclasses.replace(result, samples=present(result.samples), modes=modes)


class _After:
    """A likelihood that gets the values as the user sees them."""

    def __init__(self, function: Callable[[Any], Any], present: Callable[[Any], Batch]) -> None:
        self.function, self.present = function, present
        self.black_box = function if isinstance(function, BlackBox) else None

    def __call__(self, values: Any) -> Any:
        return self.function(self.present(values))


class _EitherKind:
    """A NumPy function if it works as one, and otherwise a torch function of a batch."""

    def __init__(self, function: Callable[[Any], Any], vectorized: bool) -> None:
        self.options: list[Callable[[Any], Any]] = [BlackBox(function, vectorized), function]

    def __call__(self, values: Batch) -> Any:
        try:
            found = self.options[0](values)
        except Exception as error:
            if len(self.options) == 1:
                raise
            try:
                found = self.options[1](values)
            except Exception:
                raise error from None
            if not isinstance(found, Tensor) or not found.ndim:
                raise
            del self.options[0]
        del self.options[1:]
        return found


def _transformed(transform: Callable[[Any], Any], u: np.ndarray) -> Any:
    values = transform(u)
    return u if values is None else values  # MultiNest's transforms work in place


def _stacked(values: dict[int, Tensor]) -> Tensor:
    for index, part in values.items():
        if part.shape[1:].numel() != 1:
            raise ValueError(
                f"prior[{index}] must be a scalar, as all in a list; use a dict instead"
            )
    dtype = functools.reduce(torch.promote_types, (part.dtype for part in values.values()))
    return torch.stack([part.flatten().to(dtype) for part in values.values()], 1)
