"""The weights Wₙₖ that turn the pooled draws into a sample of each state, and sums over them."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchmis.estimators.multistate import NEGLIGIBLE, shares_of, solve_multistate
from torchmis.ops.floats import ROUNDING
from torchmis.ops.gradients import finite_or_zero
from torchmis.ops.tiles import recomputed
from torchmis.states.errors import Batches
from torchmis.states.table import StateTable

MOST_BATCHES, FEWEST_BATCHES = 128, 16  # of each state


@dataclasses.dataclass(frozen=True)
class Weights:
    """Wₙₖ = γₖ(xₙ) / (Zₖ Σⱼ Nⱼ γⱼ(xₙ) / Zⱼ). Each state's add up to 1, unless all are 0."""

    table: StateTable
    log_z: Tensor  # [K], up to a constant
    batches: int

    @classmethod
    def solved(
        cls, table: StateTable, batches: int, on_step: Callable[[Tensor], None]
    ) -> tuple["Weights", bool]:
        """And whether the solver converged. States with no draws follow from the rest."""
        sampled, passes = table.counts > 0, 0
        places, is_all = sampled.cumsum(0) - 1, bool(sampled.all())

        def tiles() -> Iterator[tuple[Tensor, Tensor]]:
            nonlocal passes
            passes += 1
            for values, states in table.tiles(check=passes == 1):
                yield (values, states) if is_all else (values[:, sampled], places[states])

        solution = solve_multistate(tiles, table.counts[sampled].double(), on_step)
        log_z = torch.zeros_like(sampled, dtype=torch.float64).masked_scatter(
            sampled, solution.log_z
        )
        weights = cls(table, log_z, batches)
        if not is_all:
            totals = torch.full_like(log_z, -math.inf)
            for values, _ in table.tiles():
                totals = totals.logaddexp((values - weights.log_mixture(values)).logsumexp(0))
            weights = cls(table, log_z.where(sampled, totals), batches)
        return weights, solution.converged

    def log_mixture(self, values: Tensor) -> Tensor:
        """`[B, 1]`: the log of the sum over j, from a tile."""
        counts = self.table.counts
        log_scales = (counts.double().log() - self.log_z).where(counts > 0, -math.inf)
        return shares_of(values, log_scales)[1][:, None]

    def of(self, values: Tensor) -> Tensor:
        """`[B, K]`, from a tile."""
        logs = (values - self.log_mixture(values)).sub_(self.log_z).nan_to_num_(-math.inf)
        return logs.clamp_(min=NEGLIGIBLE).exp_()

    def sums(self, factors: Tensor | None = None) -> tuple[Batches, Tensor]:
        """Those of Wₙₖ vₙ by batch, and `[K, K]` those of Wₙₖ vₙ Wₙⱼ. By default each vₙ is 1."""
        table, count = self.table, len(self.log_z)
        rows, products = (table.counts > 0).cumsum(0) - 1, self.log_z.new_zeros(count, count)
        sums = self.log_z.new_zeros(int(rows[-1] + 1) * self.batches, count)
        sizes = torch.zeros_like(sums[:, :1])
        for span, (values, states) in zip(table.spans(), table.tiles(), strict=True):
            weights, own = self.of(values), table.counts[states]
            within = (
                torch.arange(span.start, span.stop, device=own.device) - table.ends[states] + own
            )
            batch = rows[states] * self.batches + within * self.batches // own
            terms = weights if factors is None else weights * factors[span, None].to(weights)
            sums.index_add_(0, batch, terms)
            sizes.index_add_(0, batch, torch.ones_like(terms[:, :1]))
            products.addmm_(terms.mT, weights)
        return Batches(*(part.unflatten(0, (-1, self.batches)) for part in (sums, sizes))), products

    def heaviest(self, states: Tensor, count: int) -> Tensor:
        """`[count, m]`: the highest weights of these states, in descending order."""
        tops = self.log_z.new_empty(0, len(states))
        for values, _ in self.table.tiles():
            tops = torch.cat([tops, self.of(values)[:, states]])
            tops = tops.topk(min(count, len(tops)), 0).values
        return tops

    def mean_log_densities(self) -> Tensor:
        """`[K]`: each one's under its own state. Its gradient is that of log Z."""

        def part(span: slice) -> Tensor:
            values = self.table.tile(span)
            return (self.of(values.detach()) * finite_or_zero(values)).sum(0)

        return torch.stack([recomputed(part, span) for span in self.table.spans()]).sum(0)


def response_to(overlap: Tensor) -> Tensor:
    """`[K, K]`: from changes in the sums of the weights to those in log(Z / Z₀)."""
    links = overlap - overlap.diag().diag()
    # The diagonal is made from the rest, since 1 less a number near 1 would lose a weak link.
    matrix = (links.sum(1) + ROUNDING).diag() - links
    matrix[:, 0] += 1
    inverse = torch.linalg.inv_ex(matrix).inverse
    return inverse - inverse[0]
