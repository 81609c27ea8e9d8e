"""Rebuilding any torch distribution from its tensors: indexed by label, or in another dtype."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import Transform, _InverseTransform

Edit = Callable[[Tensor, int], Tensor]
"""Gets a tensor, and the number of its batch dimensions, which is 0 if the batch shares it."""

# torch keeps these unexpanded, so only their rank tells a batch of them from a shared one.
_EVENT_RANKS = {
    "_unbroadcasted_scale_tril": 2,
    "_unbroadcasted_cov_factor": 2,
    "_unbroadcasted_cov_diag": 1,
    "_capacitance_tril": 2,
}


def take(distribution: Distribution, labels: Tensor) -> Distribution:
    """Index the first batch dimension, at a cost that does not depend on its length."""
    size = distribution.batch_shape[0]

    def pick(tensor: Tensor, batch_rank: int) -> Tensor:
        if batch_rank == 0 or len(tensor) != size:
            return tensor
        if tensor.stride(0) == 0:
            return tensor[0].expand(labels.shape + tensor.shape[1:])
        return tensor[labels]

    def reshape(shape: torch.Size) -> torch.Size:
        return labels.shape + shape[1:] if shape[:1] == (size,) else shape

    return _rebuild(distribution, pick, reshape, distribution)


def unvalidated(distribution: Distribution, dtype: torch.dtype | None = None) -> Distribution:
    """A copy that does not raise outside its support, with its floats in `dtype` if given."""

    devices = [tensor.device for tensor, _ in tensors_of(distribution) if not tensor.is_cpu]

    def cast(tensor: Tensor, _: int) -> Tensor:
        tensor = tensor.to(devices[0]) if devices and not tensor.ndim else tensor
        return tensor.to(dtype) if dtype and tensor.is_floating_point() else tensor

    return _rebuild(distribution, cast, lambda shape: shape, distribution)


def tensors_of(distribution: Distribution) -> list[tuple[Tensor, int]]:
    """Every tensor that a distribution holds, with the number of its batch dimensions."""
    found: list[tuple[Tensor, int]] = []

    def collect(tensor: Tensor, batch_rank: int) -> Tensor:
        found.append((tensor, batch_rank))
        return tensor

    _rebuild(distribution, collect, lambda shape: shape, distribution)
    return found


def _rebuild(
    node: Any, edit: Edit, reshape: Callable[[torch.Size], torch.Size], owner: Distribution
) -> Any:
    if type(node) in (list, tuple):
        return type(node)(_rebuild(item, edit, reshape, owner) for item in node)
    if not isinstance(node, Distribution | Transform | Constraint):
        return node
    # A graph of torch 2.11 cannot list an object's attributes, so each copy names its own.
    if not (names := getattr(node, "_field_names", None) or tuple(vars(node))):
        return node

    owner = node if isinstance(node, Distribution) else owner
    copy = object.__new__(type(node))
    vars(copy)["_field_names"] = names
    for name in names:
        value = vars(node)[name]
        if name == "_inv" and not isinstance(node, _InverseTransform):
            vars(copy)[name] = None  # a cached inverse, which points back here
        elif isinstance(value, Tensor):
            vars(copy)[name] = edit(value, _batch_rank(name, value, node, owner))
        else:
            vars(copy)[name] = _rebuild(value, edit, reshape, owner)
    if node is owner:
        vars(copy)["_batch_shape"] = reshape(owner.batch_shape)
        vars(copy)["_validate_args"] = False
    return copy


def _batch_rank(name: str, tensor: Tensor, holder: Any, owner: Distribution) -> int:
    rank = len(owner.batch_shape)
    if name in _EVENT_RANKS:
        batched = tensor.ndim == rank + _EVENT_RANKS[name]
    elif holder is owner:
        batched = tensor.shape[:rank] == owner.batch_shape
    else:  # transforms and constraints broadcast against whole samples
        batched = tensor.ndim >= rank + len(owner.event_shape)
    return rank if batched else 0
