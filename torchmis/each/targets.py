"""A block of targets as the batched methods see it, and what they make of it."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.compiler import is_compiling

from torchmis.each.data import with_rows
from torchmis.model.model import Points, Traits
from torchmis.ops.compiling import as_input, compiled, is_wanted, let_vary, outside_graph
from torchmis.ops.devices import is_on_host
from torchmis.ops.shapes import align
from torchmis.priors.space import Space
from torchmis.results.tally import Usage
from torchmis.running.account import Account
from torchmis.running.function import UserFunction

KEPT = 64  # equally weighted points of each posterior


class Estimates(NamedTuple):
    """An estimate for each of G targets."""

    log_z: Tensor
    std_error: Tensor
    ess: Tensor
    reliable: Tensor
    x: Tensor  # [G, KEPT, d]

    def put(self, index: Tensor, other: "Estimates") -> "Estimates":
        """With `other` in these places."""
        return Estimates(
            *(own.index_put((index,), new) for own, new in zip(self, other, strict=True))
        )


@dataclasses.dataclass
class Targets:
    """Some rows of the data, in standard coordinates, with the limits on their calls and time."""

    space: Space
    traits: Traits
    function: UserFunction
    rows: Tensor  # [G]
    tolerance: float
    account: Account  # of all of them

    def __post_init__(self) -> None:
        self.calls = torch.zeros_like(self.rows)
        self.hits = torch.zeros_like(self.rows)  # calls with a likelihood above 0
        self.extreme = self.traits.starts.new_full((), self.traits.extreme)
        if is_wanted():
            let_vary(self.rows, 0)

    @property
    def dim(self) -> int:
        """d."""
        return self.space.dim

    def nothing(self) -> Estimates:
        """For targets that are still to be done."""
        blank = torch.full_like(self.rows, math.nan, dtype=torch.float64)
        x = blank.new_zeros(len(blank), KEPT, self.dim)
        return Estimates(blank, blank.nan_to_num(math.inf), blank.nan_to_num(0), blank > 0, x)

    def from_prior(self, count: int, size: int) -> Tensor:
        """`[count, size, d]`."""
        return self.space.sample(count * size).view(count, size, -1)

    def evaluate(self, which: Tensor, x: Tensor) -> Points:
        """The densities of the targets `which[g]` at their points `x[g, n, d]`."""
        if is_wanted() and not (is_compiling() or x.requires_grad):
            return compiled(Targets._evaluate, self, as_input(which, 0), as_input(x, 0, 1))
        return self._evaluate(which, x)

    def _evaluate(self, which: Tensor, x: Tensor) -> Points:
        flat = x.flatten(0, 1)
        values, log_prior = self.space.decode(flat)
        # Heavy tails reach values that no user expects. See `Model.floor`.
        ordinary = log_prior > self.extreme
        if not (is_on_host(ordinary) and ordinary.all()):
            values = self.space.decode(flat.where(align(ordinary, flat), self.traits.starts))[0]
        rows = self.rows[which].repeat_interleave(x.shape[1])
        log_likelihood = self.function(with_rows(values, rows)).masked_fill(~ordinary, -math.inf)
        outside_graph(self._count, which, log_likelihood.detach().view(x.shape[:2]))
        return Points(x, log_prior.view(x.shape[:2]), log_likelihood.view(x.shape[:2]))

    def _count(self, which: Tensor, log_likelihood: Tensor) -> None:
        self.calls.index_add_(0, which, torch.full_like(which, log_likelihood.shape[1]))
        self.hits.index_add_(0, which, log_likelihood.isfinite().sum(1))
        self.account.add(Usage(log_likelihood.numel()))

    def is_ordinary(self, x: Tensor) -> Tensor:
        """`[g]`: whether the points `x[g, n, d]` keep well clear of where nothing is evaluated."""
        log_prior = self.space.decode(x.flatten(0, 1))[1].view(x.shape[:2])
        return log_prior.amin(1) > (self.traits.typical + self.traits.extreme) / 2
