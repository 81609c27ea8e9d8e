"""The user's parameters, seen as one unconstrained float64 vector."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.charts import Chart, interior
from torchmis.ops.logspace import zero_if_undefined
from torchmis.ops.shapes import Batch, align, flatten_from


class Parameter(NamedTuple):
    """One named parameter, whose chart may depend on the values of those before it."""

    name: Any
    latent_shape: torch.Size
    chart: Callable[[dict[str, Tensor]], Chart]


class Space:
    """Coordinates u for a tensor of parameters, or for a dict of them."""

    def __init__(
        self,
        parameters: list[Parameter],
        named: bool,
        dtype: torch.dtype,
        device: torch.device,
        has_prior: bool = True,
    ) -> None:
        self.has_prior = has_prior
        self.parameters, self.named, self.dtype, self.device = parameters, named, dtype, device
        self.sizes = [parameter.latent_shape.numel() for parameter in parameters]
        self.dim = sum(self.sizes)

    def decode(self, u: Tensor) -> tuple[Batch, Tensor]:
        """The user's values at `u[B, dim]`, and the log-density of u before the user's function.

        That density is the prior's, or just the Jacobian. It is 0 where floats run out.
        """
        exact: dict[str, Tensor] = {}
        given: dict[str, Tensor] = {}
        log_base = u.new_zeros(len(u))
        for parameter, part in zip(self.parameters, u.split(self.sizes, 1), strict=True):
            chart = parameter.chart(exact)
            x, log_prob = chart.decode(part.reshape(len(u), *parameter.latent_shape))
            exact[parameter.name] = interior(x, chart.support, torch.float64)
            given[parameter.name] = interior(x, chart.support, self.dtype)
            finite = flatten_from(x.abs(), 1).amax(1) < torch.finfo(self.dtype).max
            log_base = log_base + log_prob.masked_fill(~finite, -math.inf)
        values = given if self.named else given[self.parameters[0].name]
        return values, zero_if_undefined(log_base)

    def sample(self, size: int) -> Tensor:
        """Draws of u from the prior."""
        exact: dict[str, Tensor] = {}
        parts = []
        for parameter in self.parameters:
            chart = parameter.chart(exact)
            shape = (size, *parameter.latent_shape)
            u = chart.sample(torch.empty(shape, dtype=torch.float64, device=self.device))
            if parameter is not self.parameters[-1]:
                x, log_prob = chart.decode(u)
                # A failed draw is lost in any case, but must not upset the samplers after it.
                x = torch.where(align(log_prob.isfinite(), x), x, chart.decode(u * 0)[0])
                exact[parameter.name] = interior(x, chart.support, torch.float64)
            parts.append(flatten_from(u, 1))
        return torch.cat(parts, 1)

    def fingerprint(self, u: Tensor) -> Tensor:
        """Numbers that change if the prior does."""
        values, log_base = self.decode(u)
        parts = values.values() if isinstance(values, dict) else [values]
        return torch.cat([log_base, *(part.flatten() for part in parts)]).to("cpu", self.dtype)
