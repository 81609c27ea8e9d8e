"""Gradients of log-densities with respect to their points."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchmis.ops.devices import needs_no_guard

# In torch 2.11 a graph can make no leaf of its own, so it joins its points to this one.
with torch.inference_mode(False):
    _LEAF = torch.zeros((), dtype=torch.float32, device="cpu", requires_grad=True)


class _Joined(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, leaf: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad, None


def tracked(x: Tensor) -> Tensor:
    """An alias of `x` to differentiate against, still joined to any graph that `x` is part of."""
    if x.requires_grad:
        return x.view_as(x)
    return _Joined.apply(x, _LEAF) if is_compiling() else x.detach().requires_grad_()


def gradient(values: Tensor, x: Tensor, differentiable: bool = False) -> Tensor:
    """The gradient of each value at its own point, and 0 wherever that is not finite."""
    (grad,) = gradients(values, (x,), differentiable)
    return torch.zeros_like(x) if grad is None else finite_or_zero(grad)


def gradients(
    values: Tensor, inputs: Sequence[Tensor], differentiable: bool
) -> Sequence[Tensor | None]:
    """The same for several inputs, unguarded, and `None` for one that has no effect."""
    if not values.requires_grad:
        return [None] * len(inputs)
    # Passing ones as the output's gradient would make torch import SymPy, which takes a second.
    with torch.enable_grad():
        total = values.sum()
    return torch.autograd.grad(
        total, inputs, retain_graph=True, create_graph=differentiable, allow_unused=True
    )


def value_and_gradient(fn: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """`fn(x)` and its gradient, both of which are differentiable if gradients are enabled."""
    learning = torch.is_grad_enabled()
    with torch.enable_grad():
        x = tracked(x)
        values = fn(x)
        grad = gradient(values, x, learning)
    return values if learning else values.detach(), grad


def finite_or_zero(values: Tensor) -> Tensor:
    """Replace NaN and infinities by 0."""
    if is_compiling():  # where one comparison is cheaper than the three of `nan_to_num`
        return values.where(values.abs() < torch.inf, 0)
    return values if needs_no_guard(values) else values.nan_to_num(0, 0, 0)


def with_finite_gradient(x: Tensor) -> Tensor:
    """An alias of `x`, through which NaN and infinite gradients flow back as 0."""
    x = x.view_as(x)
    x.register_hook(lambda grad: None if grad is None else finite_or_zero(grad))
    return x


def has_gradient(fn: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Whether autograd can differentiate `fn`, which is known to work, at `x`."""
    if not x.is_floating_point():
        return False
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        try:
            total = fn(x).sum()
            return torch.autograd.grad(total, x, allow_unused=True)[0] is not None
        except RuntimeError as error:
            # These are the ways torch refuses: NumPy calls, detached results, missing derivatives.
            if any(word in str(error) for word in ("grad", "derivative", "in-place")):
                return False
            raise
