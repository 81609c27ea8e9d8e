"""The hot loop in torch: log Σₖ exp(rowₙ · columnₖ), tile by tile in one reused buffer."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchmis.ops.compiling import constant_in_a_graph
from torchmis.ops.tiles import tile_slices

# Below the floor lie denormals, which are slow; above the ceiling a float32 sum could overflow.
FLOOR, _CEILING = -80.0, 69.0


class TiledLogSum:
    """Reduces the product of `rows[R, N, D]` and `columns[R, D, K]` to `[R, N]`.

    Args:
        tame: whether exponents will seldom underflow, which spares the pass that clamps them.
    """

    def __init__(self, tame: bool = False) -> None:
        self.tame = tame
        self._buffer: Tensor | None = None

    def __call__(self, rows: Tensor, columns: Tensor, anchored: bool) -> Tensor:
        """With `anchored`, the caller has shifted each row so that a known term is e⁰.

        That spares the pass for the maximum. Sums above e⁶⁹ then saturate, which docs/method.md
        shows to be safe.
        """
        if torch.is_grad_enabled() and (rows.requires_grad or columns.requires_grad):
            return _Differentiable.apply(self, rows, columns, anchored)
        return self.values(rows, columns, anchored)

    def values(self, rows: Tensor, columns: Tensor, anchored: bool) -> Tensor:
        """The forward pass."""
        sums = rows.new_empty(rows.shape[:2])
        peaks = None if anchored else torch.empty_like(sums)
        for group, part, tile in self.tiles(rows, columns, tile_slices(rows, columns.shape[-1])):
            if peaks is not None:
                peaks[group, part] = tile.amax(1)
                tile.sub_(peaks[group, None, part])
            if not (self.tame and anchored):
                tile.clamp_(FLOOR, _CEILING)
            torch.sum(tile.exp_(), 1, out=sums[group, part])
        if peaks is None:
            return sums.log_().clamp_(FLOOR, _CEILING)
        return sums.log_().add_(peaks)

    def tiles(
        self, rows: Tensor, columns: Tensor, slices: tuple[list[slice], list[slice]]
    ) -> Iterator[tuple[slice, slice, Tensor]]:
        """Products `[r, K, n]`: summing across the middle is twice as fast as along the end."""
        groups, parts = slices
        for group in groups:
            for part in parts:
                left, right = columns[group].mT, rows[group, part].mT
                shape = torch.Size((*left.shape[:2], right.shape[2]))
                # Fresh memory costs more in page faults than the product does.
                if self._buffer is None or len(self._buffer) < shape.numel():
                    self._buffer = rows.new_empty(shape.numel())
                tile = self._buffer[: shape.numel()].view(shape)
                yield group, part, torch.bmm(left, right, out=tile)


@constant_in_a_graph
def reduced_matmul_precision(device: torch.device) -> bool:
    """Whether float32 products on this device may run in TF32 or bfloat16."""
    backend: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    return backend.matmul.fp32_precision in ("tf32", "bf16")


def sum_of_squares(z: Tensor) -> Tensor:
    """Over the last dimension. torch is slow to reduce a short one, and quick to multiply."""
    if z.shape[-1] == 1:
        return (z * z)[..., 0]
    if z.shape[-1] < 32 and not (is_compiling() or reduced_matmul_precision(z.device)):
        return (z * z) @ z.new_ones(z.shape[-1])
    return (z * z).sum(-1)


class _Differentiable(torch.autograd.Function):
    """Saves only its inputs and output, so no pass stores anything of size N·K."""

    @staticmethod
    def forward(
        ctx: Any, kernel: TiledLogSum, rows: Tensor, columns: Tensor, anchored: bool
    ) -> Tensor:
        ctx.kernel, result = kernel, kernel.values(rows, columns, anchored)
        ctx.slices = tile_slices(rows, columns.shape[-1])  # see `recomputed`
        ctx.save_for_backward(rows, columns, result)
        return result

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor | None, Tensor | None, None]:
        rows, columns, result = ctx.saved_tensors
        # Half the floor keeps the products below clear of denormals too.
        if torch.is_grad_enabled():
            # A second derivative is wanted, as when learning through gradient moves.
            shares = (rows @ columns - result[..., None]).clamp(FLOOR / 2, 1).exp()
            shares = shares * upstream[..., None]
            return None, shares @ columns.mT, rows.mT @ shares, None

        for_rows = torch.empty_like(rows) if ctx.needs_input_grad[1] else None
        for_columns = torch.zeros_like(columns) if ctx.needs_input_grad[2] else None
        for group, part, tile in ctx.kernel.tiles(rows, columns, ctx.slices):
            shares = tile.sub_(result[group, None, part]).clamp_(FLOOR / 2, 1).exp_()
            weight = upstream[group, part, None]
            if for_rows is not None:
                for_rows[group, part] = weight * (columns[group] @ shares).mT
            if for_columns is not None:
                for_columns[group] += (shares @ (weight * rows[group, part])).mT
        return None, for_rows, for_columns, None
