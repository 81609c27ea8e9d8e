"""Discrete points as S sites, each with one of q values: bits, whole numbers or one-hot rows."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchmis.ops.shapes import flatten_from


class Sites(NamedTuple):
    """How points `[..., *event_shape]` are written. Each method keeps `lead` dimensions."""

    kind: str  # "bits", "numbers" or "one-hot"
    size: int  # q

    def values(self, x: Tensor, lead: int) -> Tensor:
        """`[..., S]`, from 0 to q - 1."""
        return flatten_from(x.argmax(-1) if self.kind == "one-hot" else x, lead)

    def features(self, x: Tensor, lead: int) -> Tensor:
        """`[..., F]`, in which the log-density of independent sites is linear."""
        if self.kind == "numbers":
            x = one_hot(x.long().clamp(0, self.size - 1), self.size)
        return flatten_from(x, lead)

    def holds(self, x: Tensor, lead: int) -> Tensor:
        """`[...]`: whether each point is of this kind."""
        if self.kind == "bits" and x.is_floating_point():  # sums are far quicker than masks
            return flatten_from(x.addcmul(x, x, value=-1).abs(), lead).sum(-1) == 0
        valid = (x == 0) | (x == 1)
        if self.kind == "numbers":
            valid = (x >= 0) & (x < self.size) & (x % 1 == 0)
        elif self.kind == "one-hot":
            valid = valid.all(-1) & (x.sum(-1) == 1)
        return flatten_from(valid, lead).all(-1)

    def shifted(self, x: Tensor, shifts: Tensor) -> Tensor:
        """With `shifts[..., S]` added to the values, modulo q."""
        if self.kind == "bits":
            return (x - shifts.view_as(x).to(x.dtype)).abs()
        values = (self.values(x, shifts.ndim - 1) + shifts) % self.size
        if self.kind == "one-hot":
            values = values[..., None] == torch.arange(self.size, device=x.device)
        return values.to(x.dtype).view_as(x)

    def neighbours(self, x: Tensor, sites: Tensor, shift: int = 1) -> Tensor:
        """`[B, *event_shape]`: one point with each of `sites[B]` shifted in turn."""
        count = self.values(x, 0).shape[0]
        return self.shifted(x.repeat(len(sites), *[1] * x.ndim), shift * one_hot(sites, count))

    def gains(self, x: Tensor, grad: Tensor, lead: int) -> Tensor:
        """`[q - 1, ..., S]`: what each shift of each site adds to a function linear in it."""
        if self.kind == "bits":
            return flatten_from(grad.addcmul(grad, x, value=-2), lead)[None]
        values = self.values(x, lead)
        shifts = torch.arange(self.size, device=x.device).view(-1, *[1] * values.ndim)
        table = grad.reshape(*values.shape, self.size).movedim(-1, 0)
        table = table.gather(0, (values + shifts) % self.size)
        return table[1:] - table[:1]
