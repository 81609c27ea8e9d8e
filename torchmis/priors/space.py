"""The user's parameters, seen as one float64 vector.

In *standard* coordinates each prior is unbounded and close to a standard normal, which suits a
parameter that the data say little about. A *natural* coordinate is the value itself, which keeps a
straight ridge of the likelihood straight.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmis.ops.logspace import zero_if_undefined
from torchmis.ops.shapes import Batch, align, flatten_from
from torchmis.priors.codings import Coding, bounded


class Parameter(NamedTuple):
    """One named parameter, whose coding may depend on the values of those before it."""

    name: Any
    coding: Callable[[dict[str, Tensor]], Coding]
    example: Coding  # its coding at some values, for what never changes
    dependent: bool = False


class _Decoded(NamedTuple):
    """One parameter at a batch of points."""

    coding: Coding
    standard: Tensor
    value: Tensor
    log_density: Tensor


@dataclasses.dataclass(frozen=True)
class Space:
    """Coordinates for a tensor of parameters, or for a dict of them."""

    parameters: list[Parameter]
    named: bool
    dtype: torch.dtype
    device: torch.device
    has_prior: bool = True
    natural: Tensor | None = None  # [dim], which coordinates are natural; none by default
    repaired: bool = False  # whether mass beyond the range of floats is kept at its ends
    stated_dtype: torch.dtype = torch.float64  # the narrowest in which a prior was given

    @functools.cached_property
    def sizes(self) -> list[int]:
        """How many coordinates each parameter has."""
        return [parameter.example.latent_shape.numel() for parameter in self.parameters]

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return sum(self.sizes)

    def mask(self, test: Callable[[Parameter], bool]) -> Tensor:
        """`[dim]`: the coordinates of the parameters that pass `test`."""
        passed = zip(map(test, self.parameters), self.sizes, strict=True)
        return torch.tensor(
            [flag for flag, size in passed for _ in range(size)], device=self.device
        )

    def with_natural(self, natural: Tensor | None) -> "Space":
        """The same parameters, with these coordinates natural and the rest standard."""
        if natural is self.natural:
            return self
        # Every batch of calls asks, and a new space would wait for the device to read `natural`.
        if (last := vars(self).get("_last_variant")) is None or last.natural is not natural:
            last = vars(self)["_last_variant"] = dataclasses.replace(self, natural=natural)
        return last

    def decode(self, x: Tensor) -> tuple[Batch, Tensor]:
        """The user's values at `x[B, dim]`, and the log-density of x before the user's function.

        That density is the prior's, or just the Jacobian. It is 0 where floats run out.
        """
        given, lost = {}, ~x.isfinite().all(1)
        log_base = x.new_zeros(len(x)).masked_fill(lost, -math.inf)
        for parameter, found in zip(
            self.parameters, self._walk(x.nan_to_num(0, 0, 0)), strict=True
        ):
            value = found.value.double()
            value = bounded(value, self.dtype) if self.repaired else value
            given[parameter.name] = found.coding.given(value, self.dtype)
            finite = flatten_from(value.abs(), 1).amax(1) < torch.finfo(self.dtype).max
            log_base = log_base + found.log_density.masked_fill(~finite, -math.inf)
        values = given if self.named else given[self.parameters[0].name]
        return values, zero_if_undefined(log_base)

    def encode(self, values: dict[Any, Tensor]) -> Tensor:
        """The standard coordinates of these values. A parameter with none is drawn."""
        exact: dict[str, Tensor] = {}
        parts, first = [], next(iter(values.values()))
        for parameter in self.parameters:
            coding, name = parameter.coding(exact), parameter.name
            like = first.new_empty(len(first), *parameter.example.latent_shape)
            u = (
                coding.encode(values[name])
                if name in values and like.numel()
                else coding.sample(like)
            )
            exact[name] = coding.given(coding.decode(u)[0], torch.float64)
            parts.append(flatten_from(u, 1))
        return torch.cat(parts, 1)

    def convert(self, x: Tensor, other: "Space") -> Tensor:
        """The points `x[B, dim]` in the coordinates of `other`."""
        if self.natural is other.natural or not len(x):
            return x
        parts = []
        for found, natural in zip(self._walk(x), other._natural_parts, strict=True):
            part = found.standard
            if natural is not None:
                part = torch.where(natural, found.coding.to_natural(part), part)
            parts.append(flatten_from(part, 1))
        return torch.cat(parts, 1)

    def sample(self, size: int) -> Tensor:
        """Draws from the prior."""
        exact: dict[str, Tensor] = {}
        parts = []
        for parameter, natural in zip(self.parameters, self._natural_parts, strict=True):
            coding, shape = parameter.coding(exact), (size, *parameter.example.latent_shape)
            u = coding.sample(torch.empty(shape, dtype=torch.float64, device=self.device))
            if self._hierarchical and parameter is not self.parameters[-1]:
                value, log_prob = coding.decode(u)
                # A failed draw is lost in any case, but must not upset the samplers after it.
                failed = align(~log_prob.isfinite(), value)
                value = torch.where(failed, coding.decode(u * 0)[0], value)
                exact[parameter.name] = coding.given(value, torch.float64)
            part = u if natural is None else torch.where(natural, coding.to_natural(u), u)
            parts.append(flatten_from(part, 1))
        return torch.cat(parts, 1)

    def fingerprint(self, x: Tensor) -> Tensor:
        """Numbers that change if the prior does."""
        values, log_base = self.decode(x)
        parts = values.values() if isinstance(values, dict) else [values]
        return torch.cat([log_base, *(part.flatten() for part in parts)]).to("cpu", self.dtype)

    @functools.cached_property
    def _hierarchical(self) -> bool:
        return any(parameter.dependent for parameter in self.parameters)

    @functools.cached_property
    def _natural_parts(self) -> list[Tensor | None]:
        if self.natural is None:
            return [None] * len(self.parameters)
        parts = zip(self.parameters, self.natural.split(self.sizes), strict=True)
        return [part.view(of.example.latent_shape) if part.any() else None for of, part in parts]

    def _walk(self, x: Tensor) -> list[_Decoded]:
        exact: dict[str, Tensor] = {}
        decoded = []
        parts = zip(self.parameters, x.split(self.sizes, 1), self._natural_parts, strict=True)
        for parameter, part, natural in parts:
            coding, u = (
                parameter.coding(exact),
                part.reshape(len(x), *parameter.example.latent_shape),
            )
            if natural is not None:
                standard, log_jacobian = coding.from_natural(u)
                u = torch.where(natural, standard, u)
            value, log_density = coding.decode(u)
            if natural is not None:
                log_density = log_density + flatten_from(
                    torch.where(natural, log_jacobian, 0), 1
                ).sum(1)
            if self._hierarchical:
                exact[parameter.name] = coding.given(value, torch.float64)
            decoded.append(_Decoded(coding, u, value, log_density))
        return decoded
