"""The joint density as a function of the latent values, and its Hessian from a few gradients."""

import dataclasses
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.latent.layout import Layout
from torchmis.model.model import Model


class Span(NamedTuple):
    """A few Hessians of which all others are sums, as in a linear model. Gradients tell how."""

    columns: Tensor  # [r, colours, n]
    mixes: Tensor  # [m, colours], of the steps for those gradients
    reader: Tensor  # [m · n, r], from their changes to the coefficients


class Frame(NamedTuple):
    """Where the latent values are measured from, and how."""

    layout: Layout
    centre: Tensor  # [d], of the prior
    spread: Tensor  # [d]
    widths: Tensor  # [n], of the latent values given the rest, with random signs
    linear: bool = False  # whether they are exactly Gaussian, with just this layout
    span: Span | None = None

    @property
    def cost(self) -> int:
        """The calls for a gradient and a Hessian."""
        return 1 + (self.layout.num_colours if self.span is None else len(self.span.mixes))

    def points(self, shared: Tensor, w: Tensor) -> Tensor:
        """`[B, d]`, in the model's coordinates."""
        layout, turned = self.layout, self.layout.unturned(w)
        latent = torch.addcmul(self.centre[layout.latent], self.spread[layout.latent], turned)
        return torch.cat([shared, latent], 1)[
            :, torch.cat([layout.shared, layout.latent]).argsort()
        ]

    def shared_near(self, reach: float, count: int) -> Tensor:
        """Random shared values, about this many deviations from the prior's centre."""
        centre, spread = self.centre[self.layout.shared], self.spread[self.layout.shared]
        return centre + reach * spread * torch.randn_like(centre.expand(count, -1))

    def latent(self, x: Tensor) -> Tensor:
        """The latent values of `x[B, d]`."""
        return self.layout.turned(((x - self.centre) / self.spread)[:, self.layout.latent])


@dataclasses.dataclass(frozen=True)
class Joint:
    """Densities of the shared values `[B, p]` and the latent ones `[B, n]` together.

    Attributes:
        direct: whether to pass the journal by, as estimators do, which keep their own account.
    """

    model: Model
    frame: Frame
    direct: bool = False

    @functools.cached_property
    def steps(self) -> Tensor:
        """`[n]`, for differences of gradients. Those of a Gaussian are exact however wide."""
        return self.frame.widths * (1 if self.frame.linear else self.model.resolution**0.3)

    @functools.cached_property
    def log_jacobian(self) -> Tensor:
        """From the model's coordinates to w."""
        return self.frame.spread[self.frame.layout.latent].log().sum()

    def log_p(self, shared: Tensor, w: Tensor) -> Tensor:
        """The log-densities."""
        return self._table(shared, w, None)[0]

    def grads(self, shared: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        """The log-densities, and their gradients in w."""
        layout, (log_p, grad) = self.frame.layout, self._table(shared, w, 1.0)
        grad = grad[:, layout.latent] * self.frame.spread[layout.latent]
        return log_p, layout.turned(grad)

    def measure(self, shared: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same, and the columns that `Factor.of` takes, all from one batch."""
        span, colours = self.frame.span, self.frame.layout.colours
        if span is None:
            each = torch.arange(-1, self.frame.cost - 1, device=w.device)
            offsets = self.steps * (colours == each[:, None])
        else:
            offsets = torch.nn.functional.pad(self.steps * span.mixes[:, colours], (0, 0, 1, 0))
        around = (w[:, None] + offsets).flatten(0, 1)
        log_p, grads = self.grads(shared.repeat_interleave(len(offsets), 0), around)
        grads = grads.view(len(w), *offsets.shape)
        columns = grads[:, :1] - grads[:, 1:]
        if span is not None:
            columns = torch.tensordot(columns.flatten(1) @ span.reader, span.columns, 1)
        log_p = log_p.view(len(w), -1)
        # A Gaussian so narrow that a step lands on zero density would look flat, and so weigh much.
        is_lost = log_p.isneginf().any(1) & self.frame.linear
        return log_p[:, 0].masked_fill(is_lost, -math.inf), grads[:, 0], columns

    def _table(self, shared: Tensor, w: Tensor, beta: float | None) -> tuple[Tensor, Tensor]:
        model, x = self.model, self.frame.points(shared, w)
        answer = model.answer if self.direct else model.journal.evaluate
        table = answer(x, model.query(beta=beta))
        return table[:, 0] + table[:, 1] + self.log_jacobian, table[:, 2:]
