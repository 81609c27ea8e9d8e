"""Whether data lie outside a law's support, which Pyro says only by raising an error."""

from typing import Any

import torch
from torch import Tensor

from torchmis.frontends.traced.laws import kind_of
from torchmis.proposals.support import support_of


def outside(law: Any, value: Tensor) -> Tensor:
    """For each event. One that is masked or has a gap is not."""
    kind, rank = kind_of(law), len(law.event_shape)
    if kind == "MaskedDistribution":
        return outside(law.base_dist, value) & torch.as_tensor(law._mask)
    if kind in ("Independent", "ExpandedDistribution"):
        return _any(outside(law.base_dist, value), rank - len(law.base_dist.event_shape))
    gaps = _any(value.isnan(), rank)
    if kind == "TransformedDistribution":  # which declares the range of its last step
        for step in reversed(law.transforms):
            value = step.inv(value)
        inner = _any(outside(law.base_dist, value), rank - len(law.base_dist.event_shape))
        return (inner | _any(value.isnan(), rank)) & ~gaps
    support = support_of(law)
    return _any(~support.check(value), rank - support.event_dim) & ~gaps


def _any(flags: Tensor, dimensions: int) -> Tensor:
    for _ in range(min(dimensions, flags.ndim)):
        flags = flags.any(-1)
    return flags
