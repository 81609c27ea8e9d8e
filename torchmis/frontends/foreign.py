"""A prior of a family that torch lacks, whose density and draws come from its own library."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchmis.frontends.bridge import Batched
from torchmis.frontends.families import Shape
from torchmis.ops.shapes import flatten_from

_VALID = 0.9  # a few draws may fail by rounding alone

Draw = Callable[[dict[str, Tensor], int], Tensor]
"""From the parents' values and a size B, to draws `[B, *shape]`. It seeds itself from torch."""


class Foreign(NamedTuple):
    """One variable, in its library's unconstrained coordinates or as whole numbers."""

    name: str
    shape: Shape
    log_density: Batched  # of the variable and its parents; for whole numbers, entry by entry
    draw: Draw
    is_discrete: bool  # whether its values are 0, 1, 2, …

    @property
    def parents(self) -> list[str]:
        """The variables that its density reads."""
        return [name for name in self.log_density.names if name != self.name]

    def prior(self) -> Any:
        """An entry of a prior's dict. Whole numbers must have no parents."""
        if not (parents := self.parents):
            return _Law(self, {})
        return lambda values: _Law(self, {name: values[name] for name in parents})


class _Law(Distribution):
    def __init__(self, variable: Foreign, parents: dict[str, Tensor]) -> None:
        self.variable, self.parents = variable, parents
        lead, shape = [len(part) for part in parents.values()][:1], torch.Size(variable.shape)
        if not variable.is_discrete:
            super().__init__(torch.Size(lead), shape, validate_args=False)
        else:
            super().__init__(shape, validate_args=False)
        # As torch's own families do, when `read_prior` asks. Invalid parents would lose mass.
        if parents and Distribution._validate_args:
            share = float(self.log_prob(self.sample()).isfinite().double().mean())
            if share < _VALID:
                raise ValueError(f"only {share:.0%} of its own draws have a density")

    @property
    def support(self) -> Any:
        if not self.variable.is_discrete:
            return constraints.independent(constraints.real, len(self.event_shape))
        return constraints.integer_interval(0, 2**53)

    def log_prob(self, value: Tensor) -> Tensor:
        variable = self.variable
        lead = value.shape[: value.ndim - len(variable.shape)]
        rows = value.reshape(lead.numel(), *variable.shape)
        (found,) = variable.log_density(self.parents | {variable.name: rows})
        if variable.is_discrete:
            return found.reshape(value.shape)
        return flatten_from(found, 1).sum(1).reshape(lead)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        lead = torch.Size(sample_shape) + (self.batch_shape if self.parents else ())
        parents = {name: part.detach() for name, part in self.parents.items()}
        draws = self.variable.draw(parents, lead.numel())
        return draws.double().reshape((*lead, *self.variable.shape))
