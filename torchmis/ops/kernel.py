"""The hot loop: log₂ Σₖ 2^(rowₙ · columnₖ), tile by tile in one reused buffer."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchmis.ops.tiles import tile_slices

# Below the floor lie denormals, which are slow; above the ceiling a float32 sum could overflow.
_FLOOR, _CEILING = -120.0, 100.0


def log2_sum_exp2(rows: Tensor, columns: Tensor, anchored: bool) -> Tensor:
    """Reduce the product of `rows[R, N, D]` and `columns[R, D, K]` to `[R, N]`.

    With `anchored`, the caller has shifted each row so that a known term is 2⁰, which spares the
    pass for the maximum. Terms above 2¹⁰⁰ then saturate; docs/method.md shows why that is safe.
    """
    return _TiledSum.apply(rows, columns, anchored)


def reduced_matmul_precision(device: torch.device) -> bool:
    """Whether float32 products on this device may run in TF32 or bfloat16."""
    backend: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    return backend.matmul.fp32_precision in ("tf32", "bf16")


def _products(rows: Tensor, columns: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
    groups, parts = tile_slices(rows, columns.shape[-1])
    buffer = rows.new_empty(rows[groups[0], parts[0], 0].numel() * columns.shape[-1])
    for group in groups:
        for part in parts:
            left = rows[group, part]
            shape = torch.Size((*left.shape[:2], columns.shape[-1]))
            tile = buffer[: shape.numel()].view(shape)
            yield group, part, torch.bmm(left, columns[group], out=tile)


class _TiledSum(torch.autograd.Function):
    """Saves only its inputs and output, so no pass stores anything of size N·K."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, columns: Tensor, anchored: bool) -> Tensor:
        sums, peaks = rows.new_empty(rows.shape[:2]), rows.new_zeros(rows.shape[:2])
        for group, part, tile in _products(rows, columns):
            if not anchored:
                peaks[group, part] = tile.amax(-1)
                tile.sub_(peaks[group, part, None])
            sums[group, part] = tile.clamp_(_FLOOR, _CEILING).exp2_().sum(-1)
        result = sums.log2_().add_(peaks)
        ctx.save_for_backward(rows, columns, result)
        return result

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        rows, columns, result = ctx.saved_tensors
        if torch.is_grad_enabled():
            # A second derivative is wanted, as when learning through gradient moves.
            shares = (rows @ columns - result[..., None]).clamp(_FLOOR, 0).exp2()
            shares = shares * upstream[..., None]
            return shares @ columns.mT, rows.mT @ shares, None

        for_rows = torch.empty_like(rows) if ctx.needs_input_grad[0] else None
        for_columns = torch.zeros_like(columns) if ctx.needs_input_grad[1] else None
        for group, part, tile in _products(rows, columns):
            # Half the floor keeps the products below clear of denormals too.
            shares = tile.sub_(result[group, part, None]).clamp_(_FLOOR / 2, 0).exp2_()
            weight = upstream[group, part, None]
            if for_rows is not None:
                for_rows[group, part] = weight * (shares @ columns[group].mT)
            if for_columns is not None:
                for_columns[group] += (weight * rows[group, part]).mT @ shares
        return for_rows, for_columns, None
