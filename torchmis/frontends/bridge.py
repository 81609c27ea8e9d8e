"""Calling another library's function of a batch from torch, with its gradient."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmis.ops.shapes import align

Arrays = Sequence[np.ndarray]


class Batched(NamedTuple):
    """A function from a dict of batches `[B, ...]` to a tuple of them.

    It reads only the entries in `names`. If there are none, what it returns has no batch.
    """

    names: tuple[str, ...]
    function: Callable[..., Sequence[Tensor]]

    def __call__(self, values: dict[str, Tensor]) -> Sequence[Tensor]:
        return self.function(*(values[name] for name in self.names))


@dataclasses.dataclass(frozen=True)
class Bridge:
    """A function of NumPy batches, as a function of tensors.

    Attributes:
        forward: from the inputs to the outputs.
        backward: from the inputs and the gradients of the outputs to those of the inputs.
        dtypes: those of the inputs.
        piece: how many rows to pass at once, from how many there are.
        both: for one scalar output, from the inputs to it and its gradients, in one pass.
    """

    forward: Callable[[Arrays], Arrays]
    backward: Callable[[Arrays, Arrays], Arrays]
    dtypes: Sequence[Any]
    piece: Callable[[int], int]
    pads: bool = False  # whether a short piece is filled up, for a library that compiles each size
    both: Callable[[Arrays], Arrays] | None = None

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        if not inputs:
            return [torch.from_numpy(np.array(part)) for part in self.forward([])]
        # torch asks for gradients of what requires them even where it records none.
        return _Crossing.apply(
            self, *(inputs if torch.is_grad_enabled() else map(Tensor.detach, inputs))
        )

    def in_pieces(self, function: Callable[..., Arrays], *groups: Arrays) -> list[Tensor]:
        """`function(*groups)`, some rows at a time."""
        total, found = len(groups[0][0]), []
        size = self.piece(total)
        for start in range(0, total, size):
            end = start + size if self.pads else min(start + size, total)
            rows = np.arange(start, end).clip(max=total - 1)
            found.append(function(*([part[rows] for part in group] for group in groups)))
        columns = zip(*found, strict=True)
        return [torch.from_numpy(np.concatenate(parts)[:total]) for parts in columns]


class _Crossing(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, bridge: Bridge, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.bridge, ctx.device = bridge, inputs[0].device
        ctx.arrays = [
            part.numpy(force=True).astype(dtype)
            for part, dtype in zip(inputs, bridge.dtypes, strict=True)
        ]
        ctx.grads = None
        if bridge.both is not None and any(ctx.needs_input_grad):
            with contextlib.suppress(RuntimeError):  # there is no gradient, as `backward` will say
                value, *ctx.grads = bridge.in_pieces(bridge.both, ctx.arrays)
                return (value.to(ctx.device),)
        return tuple(part.to(ctx.device) for part in bridge.in_pieces(bridge.forward, ctx.arrays))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.grads is None:
            given = [grad.numpy(force=True) for grad in grads]
            found = ctx.bridge.in_pieces(ctx.bridge.backward, ctx.arrays, given)
        else:
            found = [part * align(grads[0].cpu(), part) for part in ctx.grads]
        wanted = zip(found, ctx.needs_input_grad[1:], strict=True)
        return None, *(part.to(ctx.device) if needed else None for part, needed in wanted)
