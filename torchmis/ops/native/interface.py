"""What a fused kernel for log Σₖ cₖ exp(−|sₖ(x − mₖ)|² / 2) offers, and the trial it must pass."""

import math
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor


class Side(NamedTuple):
    """The points or the components of R replicates, as contiguous tensors."""

    x: Tensor  # [R, count, d], float32 or float64
    log_weights: Tensor  # [R, count], float64
    inverse_scales: Tensor | None = None  # like x, for components that do not all share a `unit`

    @classmethod
    def of_points(cls, x: Tensor, log_sum: Tensor) -> "Side":
        """Weighted so that each term becomes its share w of its point's sum."""
        return cls(x, log_sum.neg().masked_fill_(log_sum.isneginf(), -math.inf))


class Kernel(Protocol):
    """None of these stores anything of size N·K. A term that is NaN counts as zero."""

    def log_sum(self, x: Tensor, components: Side, unit: float) -> Tensor:
        """`[R, N]`, in float64."""

    def grad(self, points: Side, components: Side, unit: float) -> Tensor:
        """`[R, N, d]`: its gradient at each point."""

    def moments(
        self, points: Side, components: Side, unit: float, factors: Tensor
    ) -> tuple[Tensor, Tensor, Any]:
        """For each component, the sums over the points of f·w, f·w·t·s and f·w·t².

        Here f is `factors[R, N]` and t = s·(m − x). The last may be `None` if s is the `unit`.
        """


def is_right(kernel: Kernel, dtype: torch.dtype, device: torch.device) -> bool:
    """On near and far points, and terms that are 0 or NaN, which a compiler's flags can spoil."""
    place: dict[str, Any] = {"dtype": torch.float64, "device": device}
    x = torch.tensor([[[0.3, 0.1], [-2.0, 1.0], [20.0, 0.0]]], **place)
    means = torch.tensor([[[0.0, 0.5], [1.5, 0.0], [-1.0, 0.0], [math.nan, 0.0]]], **place)
    log_c = torch.tensor([[0.0, -1.0, -math.inf, 0.0]], **place)
    factors, scales = x[..., 0].sign(), torch.full_like(means, 2)

    t = 2 * (means[:, None, :3] - x[:, :, None])
    terms = log_c[:, None, :3] - t.square().sum(3) / 2
    shares = terms.softmax(2)[..., None]
    moments = [(factors[..., None, None] * shares * part).sum(1) for part in (1, 2 * t, t * t)]
    expected = [terms.logsumexp(2), (shares * 2 * t).sum(2), moments[0][..., 0], *moments[1:]]

    x, components = x.to(dtype), Side(means.to(dtype), log_c, scales.to(dtype))
    points = Side.of_points(x, log_sum := kernel.log_sum(x, components, 1.0))
    found = [log_sum, kernel.grad(points, components, 1.0)]
    found += [part[:, :3] for part in kernel.moments(points, components, 1.0, factors)]
    tolerance = torch.finfo(dtype).eps ** 0.4
    pairs = zip(found, expected, strict=True)
    return all(torch.allclose(own.double(), exact, tolerance, tolerance) for own, exact in pairs)
