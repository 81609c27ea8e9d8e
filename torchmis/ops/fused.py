"""The hot loop, log Σₖ cₖ exp(−|sₖ(x − mₖ)|² / 2), and its gradient, by the device's own kernel."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.compiler import is_compiling

from torchmis.ops.compiling import is_learning
from torchmis.ops.devices import is_host, is_on_host
from torchmis.ops.logspace import log_sum_exp
from torchmis.ops.native import cuda, library
from torchmis.ops.native.interface import Kernel, Side
from torchmis.ops.reduction import reduced_log_sum, with_gradient

# Beyond these, the square of a difference that matters could leave the range of float32.
_PLAIN_SCALES = (1e-12, 1e12)


def can_fuse(x: Tensor) -> bool:
    """Whether there is a kernel that can read tensors like this one."""
    if is_compiling() or x.dtype not in (torch.float32, torch.float64):
        return False
    return not isinstance(kernel_for(x), str)


def kernel_for(x: Tensor) -> Kernel | str:
    """C on a CPU and Triton on CUDA, or why there is none."""
    if type(x) not in (Tensor, torch.nn.Parameter) or not (is_host(x) or x.is_cuda):
        return "no kernel reads such tensors"
    return cuda.load(x.device, x.dtype) if x.is_cuda else library.load()


def fused_log_sum(x: Tensor, means: Tensor, log_c: Tensor, inverse_scale: Tensor | float) -> Tensor:
    """From `x[R, N, d]`, `means[R, K, d]` and `log_c[R, K]`, to `[R, N]` in float64.

    `inverse_scale` is a number, or broadcasts against `means`. A term that is NaN counts as zero.
    """
    if x.shape[::2] != means.shape[::2] or log_c.shape != means.shape[:2] or not x.shape[2]:
        raise ValueError(f"x, means and log_c do not fit: {x.shape}, {means.shape}, {log_c.shape}")
    if x.dtype != means.dtype:
        x, means = x.double(), means.double()
    scales, unit = None, 1.0
    if isinstance(inverse_scale, Tensor):
        scales = inverse_scale.to(x.dtype).expand_as(means).contiguous()
    elif _PLAIN_SCALES[0] < inverse_scale < _PLAIN_SCALES[1]:
        unit = inverse_scale
    else:
        scales = means.new_full(means.shape, inverse_scale)
    inputs = (x.contiguous(), means.contiguous(), log_c.double().contiguous(), scales)
    given = [part for part in inputs if part is not None]
    if any(unpack_dual(part).tangent is not None for part in given):  # which the kernel would drop
        return _in_torch(*inputs, unit)
    if torch.is_grad_enabled() and any(part.requires_grad for part in given):
        return _Differentiable.apply(*inputs, unit)
    return _log_sum(*inputs, unit)


def log_sum_in_graph(
    x: Tensor, means: Tensor, log_c: Tensor, inverse_scale: Tensor | float, has_kernel: bool
) -> Tensor:
    """The same inside a compiled graph, on any device."""
    if x.dtype != means.dtype:
        x, means = x.double(), means.double()
    scales = (inverse_scale * torch.ones_like(means)).to(x.dtype)
    if is_learning() or not has_kernel:
        return reduced_log_sum(x, means, log_c, scales)
    parts = (part.contiguous() for part in (x.detach(), means, log_c.double(), scales))
    total, grad = torch.ops.torchmis.log_sum(*parts, x.requires_grad)
    return with_gradient(total, x, grad) if x.requires_grad else total


def _total_and_grad(
    x: Tensor, means: Tensor, log_c: Tensor, scales: Tensor, wants_grad: bool
) -> tuple[Tensor, Tensor]:
    components, unit = Side(means, log_c, scales), 1.0
    if is_on_host(scales):  # where one scale for all is quicker, and costs no wait to see
        lowest, highest = map(float, scales.aminmax())
        if lowest == highest and _PLAIN_SCALES[0] < lowest < _PLAIN_SCALES[1]:
            components, unit = Side(means, log_c), lowest
    total = _kernel(means).log_sum(x, components, unit)
    if not wants_grad:
        return total, torch.empty_like(x)
    return total, _kernel(means).grad(Side.of_points(x, total), components, unit)


_OPERATORS = torch.library.Library("torchmis", "FRAGMENT")
_OPERATORS.define(
    "log_sum(Tensor x, Tensor m, Tensor c, Tensor s, bool gradient) -> (Tensor, Tensor)"
)
_OPERATORS.impl("log_sum", _total_and_grad, "CPU")
_OPERATORS.impl("log_sum", _total_and_grad, "CUDA")
_OPERATORS.impl(
    "log_sum", lambda x, _, log_c, *__: (log_c.new_empty(x.shape[:2]), torch.empty_like(x)), "Meta"
)


def _kernel(x: Tensor) -> Kernel:
    if isinstance(kernel := kernel_for(x), str):
        raise RuntimeError(f"{x.dtype} on {x.device} has no fused sum: {kernel}")
    return kernel


def _log_sum(x: Tensor, means: Tensor, log_c: Tensor, scales: Tensor | None, unit: float) -> Tensor:
    return _kernel(means).log_sum(x, Side(means, log_c, scales), unit)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        total, ctx.unit = _log_sum(*arguments), arguments[-1]
        ctx.save_for_backward(*arguments[:-1], total)
        return total

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, total = ctx.saved_tensors
        if torch.is_grad_enabled():
            return *_differentiable_grads(inputs, ctx.unit, upstream, ctx.needs_input_grad), None
        x, means, log_c, scales = inputs
        kernel, sides = _kernel(means), (Side.of_points(x, total), Side(means, log_c, scales))
        found: list[Tensor | None] = [None] * 5
        if ctx.needs_input_grad[0]:
            found[0] = kernel.grad(*sides, ctx.unit) * upstream[..., None].to(x.dtype)
        if any(ctx.needs_input_grad[1:]):
            shares, first, second = kernel.moments(*sides, ctx.unit, upstream.contiguous())
            found[1:4] = -first, shares, None if scales is None else -second / scales
        return tuple(found)


def _differentiable_grads(
    inputs: list[Any], unit: float, upstream: Tensor, needed: tuple[bool, ...]
) -> list[Tensor | None]:
    """For second derivatives, which learning through gradient moves needs. This stores N·K."""
    # Aliases keep apart the paths through an x that was itself drawn from the means.
    inputs = [None if part is None else part.view_as(part) for part in inputs]
    total = _in_torch(*inputs, unit)  # type: ignore[call-arg]
    wanted = [part for part, is_needed in zip(inputs, needed, strict=False) if is_needed]
    grads = iter(torch.autograd.grad(total, wanted, upstream, create_graph=True))
    return [next(grads) if is_needed else None for is_needed in needed[:-1]]


def _in_torch(
    x: Tensor, means: Tensor, log_c: Tensor, scales: Tensor | None, unit: float
) -> Tensor:
    centre = means.detach().mean(1, keepdim=True)
    x, means = (x - centre).double(), (means - centre).double()
    if scales is None:
        pulls, squares = means * unit**2, x.square().sum(2, keepdim=True) * unit**2
    else:
        precisions = scales.double().square()
        pulls, squares = means * precisions, x.square() @ precisions.mT
    heights = log_c - (pulls * means).sum(2) / 2
    return log_sum_exp(torch.baddbmm(heights[:, None] - squares / 2, x, pulls.mT))
