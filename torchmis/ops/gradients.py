"""Gradients of log-densities with respect to their points."""

from collections.abc import Callable

import torch
from torch import Tensor


def tracked(x: Tensor) -> Tensor:
    """An alias of `x` to differentiate against, still joined to any graph that `x` is part of."""
    return x.view_as(x) if x.requires_grad else x.detach().requires_grad_()


def gradient(values: Tensor, x: Tensor, differentiable: bool = False) -> Tensor:
    """The gradient of each value at its own point, and 0 wherever that is not finite."""
    if not values.requires_grad:
        return torch.zeros_like(x)
    # Passing ones as the output's gradient would make torch import SymPy, which takes a second.
    with torch.enable_grad():
        total = values.sum()
    (slope,) = torch.autograd.grad(
        total, x, retain_graph=True, create_graph=differentiable, materialize_grads=True
    )
    return finite_or_zero(slope)


def finite_or_zero(values: Tensor) -> Tensor:
    """Replace NaN and infinities by 0."""
    return values.nan_to_num(0, 0, 0)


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
