"""The forms in which a model may be given, and the one form that `evidence` works on."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

from torchmis.estimators.findings import Finding
from torchmis.ops import checks
from torchmis.ops.shapes import Batch, first_entry, map_batch, rows_of
from torchmis.priors.cuts import Cut
from torchmis.priors.space import Space
from torchmis.results.labels import labels_of
from torchmis.results.outskirts import LogRatio, Outskirts
from torchmis.results.result import Mode, Result
from torchmis.running.blackbox import BlackBox, as_numpy


class UnitCube:
    """A prior in the convention of dynesty, UltraNest and MultiNest.

    The likelihood may then be theirs too: a NumPy function that takes what the transform returns.

    Args:
        prior_transform: maps a NumPy point of the unit cube to the parameters. It may sort or
            couple them, and may work in place, as MultiNest's `(cube, ndim, nparams)` do.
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
        points, transform = as_numpy(u), _as_multinest(self.prior_transform)
        if self.vectorized:
            values = _transformed(transform, points)
        else:
            rows = [_transformed(transform, point) for point in points]
            values = map_batch(lambda *parts: np.stack(parts), *rows)
        values = map_batch(lambda part: torch.as_tensor(np.asarray(part), device=u.device), values)
        for part in values.values() if isinstance(values, dict) else [values]:
            if part.shape[:1] != u.shape[:1]:
                raise ValueError(
                    f"prior_transform must return {len(u)} rows, got shape {list(part.shape)}"
                )
        return values


@dataclasses.dataclass(frozen=True, repr=False)
class Described:
    """A model as `evidence` takes it, and as a front end makes it.

    Attributes:
        log_likelihood: a function of the prior's values.
        prior: a distribution, or a dict as in `evidence`.
        exact: whether values stay in float64.
        present: maps the prior's values to those that the user gets back.
        cut: the part of the prior that is allowed, if not all of it is.
        notes: what the user should know of the translation.
        dims: for ArviZ, the names of each variable's dimensions.
        coords: and the labels along those.
        verify: given a way to draw from the posterior, says why the result is not to be trusted.
        prior_part: the part of `log_likelihood` that belongs to the user's prior, or `None` if
            the two cannot be told apart.
        is_wide: whether `prior` is a pseudo-prior, which reaches far past the user's own.
        starts: gives coordinates `[B, d]` from which the user would have optimisations start.
        inverse: of `present`, with the shapes that it takes, unless that keeps the prior's values.
    """

    log_likelihood: Callable[[Any], Any]
    prior: Any
    exact: bool = True
    present: Callable[[Any], Batch] = lambda values: values
    cut: Cut | None = None
    notes: tuple[str, ...] = ()
    dims: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    coords: dict[str, Any] = dataclasses.field(default_factory=dict)
    verify: Callable[[Callable[[int], Any]], str | None] = lambda _: None
    prior_part: Callable[[Any], Tensor | float | None] = lambda _: 0.0
    is_wide: bool = False
    starts: Callable[[Space], Tensor | None] = lambda _: None
    inverse: tuple[dict[Any, torch.Size], Callable[[Any], Any]] | None = None

    def __repr__(self) -> str:
        names = f" of {', '.join(map(str, self.prior))}" if isinstance(self.prior, dict) else ""
        return f"<a model{names}, for torchmis.evidence>"

    @torch.no_grad()
    def presented(self, result: Result) -> Result:
        """The result in the user's own parameters."""
        result = dataclasses.replace(
            result,
            warnings=[*result.warnings, *self.notes],
            dims=self.dims,
            coords={name: labels_of(values) for name, values in self.coords.items()},
        )
        if not len(first_entry(result.samples)):
            return result
        if fault := self.verify(functools.partial(result.resample, seed=0)):
            result = result.with_findings([Finding(fault)])
        if (own := result.log_likelihoods) is not None:
            part = self.prior_part(result.samples)
            result = dataclasses.replace(
                result, log_likelihoods=None if part is None else own - part
            )
        modes, present = result.modes, self.present
        if modes:
            at = present(map_batch(lambda *at: torch.stack(at), *(one.location for one in modes)))
            modes = [Mode(mode.share, rows_of(at, row)) for row, mode in enumerate(modes)]
        result = dataclasses.replace(result, samples=present(result.samples), modes=modes)
        return result if result.outskirts is None else self._with_outskirts(result)

    def _with_outskirts(self, result: Result) -> Result:
        def shown(known: Outskirts) -> Outskirts:
            return known._replace(points=self.present(known.points))

        def further(chosen: Tensor, log_ratio: LogRatio) -> Outskirts:
            assert ask is not None
            return shown(ask(chosen, lambda values: log_ratio(self.present(values))))

        assert result.outskirts is not None
        ask = result.look_further
        return dataclasses.replace(
            result, outskirts=shown(result.outskirts), look_further=ask and further
        )


def describe(log_likelihood: Any, prior: Any) -> Described:
    """From any form of the arguments of `evidence`."""
    if isinstance(log_likelihood, Described):
        if prior is not None:
            raise TypeError("this model has its own prior, so `prior` must be left out")
        return log_likelihood
    if prior is None:
        raise TypeError(
            "evidence needs a prior, unless it gets a model from from_pymc, from_numpyro or "
            "from_pyro"
        )
    checks.function("log_likelihood", log_likelihood)
    exact = isinstance(log_likelihood, BlackBox)
    if isinstance(prior, UnitCube):
        if getattr(log_likelihood, "gradient", None) is not None and exact:
            raise ValueError(
                "a gradient cannot pass through a UnitCube; name the prior's distributions"
            )
        cube = Uniform(torch.zeros(prior.ndim, dtype=torch.float64, device="cpu"), 1)
        function = (
            log_likelihood if exact else EitherKind(_as_multinest(log_likelihood), prior.vectorized)
        )
        inverse = {"x": cube.batch_shape}, _no_inverse
        return Described(_After(function, prior), cube, True, prior, inverse=inverse)
    if isinstance(prior, list | tuple) and prior:
        return Described(_After(log_likelihood, _stacked), dict(enumerate(prior)), exact, _stacked)
    return Described(log_likelihood, prior, exact)


def _no_inverse(_: Any) -> None:
    raise ValueError("draws cannot be taken back into a UnitCube; name the prior's distributions")


class _After:
    """A likelihood that gets the values as the user sees them."""

    def __init__(self, function: Callable[[Any], Any], present: Callable[[Any], Batch]) -> None:
        self.function, self.present = function, present
        self.black_box = function if isinstance(function, BlackBox) else None

    def __call__(self, values: Any) -> Any:
        return self.function(self.present(values))


class EitherKind:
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
    # MultiNest's transforms work in place, and others return the same buffer every time.
    return u if values is None else copy.deepcopy(values)


def _as_multinest(function: Callable[..., Any]) -> Callable[[Any], Any]:
    """MultiNest's callbacks also take `ndim` and `nparams`."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return function
    needed = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    return functools.partial(_with_sizes, function) if len(needed) == 3 else function


def _with_sizes(function: Callable[..., Any], point: Any) -> Any:
    return function(point, point.shape[-1], point.shape[-1])


def _stacked(values: dict[int, Tensor]) -> Tensor:
    for index, part in values.items():
        if part.shape[1:].numel() != 1:
            raise ValueError(
                f"prior[{index}] must be a scalar, as all in a list; use a dict instead"
            )
    dtype = functools.reduce(torch.promote_types, (part.dtype for part in values.values()))
    return torch.stack([part.flatten().to(dtype) for part in values.values()], 1)
