"""A Pyro law of the user's own that has only `sample` and `log_prob`, as a whole distribution."""

from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints


class _Bare(TorchDistribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, law: Any) -> None:
        self.law, example = law, law.sample()
        batch_shape = law.log_prob(example).shape
        super().__init__(batch_shape, example.shape[len(batch_shape) :], validate_args=False)

    @property
    def support(self) -> Any:
        real = constraints.independent(constraints.real, len(self.event_shape))
        return getattr(self.law, "support", real)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Pyro does not require that it take a shape."""
        draws = [self.law.sample() for _ in range(torch.Size(sample_shape).numel())]
        return torch.stack(draws).view(self.shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.law.log_prob(value)


def with_shapes(law: Any) -> Any:
    """The law itself, if it has them."""
    return law if hasattr(law, "event_shape") else _Bare(law)
