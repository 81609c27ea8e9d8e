"""Two gradients of one estimate, for two kinds of parameter.

The target's own get that of log Z, which is the mean of ∇ log π̃ under the target (Fisher's
identity). It needs only weighted points, so it is right through resampling and any move. Z does
not depend on the others. They get the gradient of the bound E[log Ẑ] ≤ log Z (Burda, Grosse and
Salakhutdinov 2016).
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmis.estimators.base import LogTarget, Weighted
from torchmis.ops.gradients import finite_or_zero
from torchmis.ops.logspace import log_sum_exp, normalise
from torchmis.ops.shapes import pick_particles
from torchmis.training.objectives import scores_of, without_each


def by_fisher(target: LogTarget, weighted: Weighted) -> Tensor:
    """`[R]`: zeros, with the gradient of log Z. It takes one more call at each point."""
    shares, x = normalise(weighted.log_weights.detach()), weighted.x.detach()
    # A point of no weight may have a NaN gradient, so the heaviest takes its place.
    places = torch.arange(x.shape[1], device=x.device).where(shares > 0, shares.argmax(1, True))
    mean = (shares * finite_or_zero(target(pick_particles(x, places)))).sum(1)
    return mean - mean.detach()


def bound(weighted: Weighted, baseline: Callable[[], Tensor]) -> Tensor:
    """`[R]`: log Ẑ, whose gradient is unbiased for its mean's. `baseline` gives another log Ẑ.

    A particle's own random choices are judged against the estimate without it (Mnih and Rezende
    2016). Labels bear on every weight, so they need the baseline.
    """
    log_z = log_sum_exp(weighted.log_weights)
    of_particles, of_replicates = scores_of(weighted)
    if weighted.moves_as_one or weighted.draws.num_samples == 1:
        of_particles, of_replicates = [], [*of_replicates, *(one.sum(1) for one in of_particles)]
    terms = torch.zeros_like(log_z)
    if of_particles:
        gains = finite_or_zero(log_z.detach()[:, None] - without_each(weighted.log_weights))
        terms = terms + (gains * sum(of_particles)).sum(1)
    if of_replicates:
        terms = terms + finite_or_zero(log_z.detach() - baseline()) * sum(of_replicates)
    return log_z + (terms - terms.detach())


def apart_from(values: Tensor, other: Tensor) -> Tensor:
    """The same values, with no gradient for any parameter that `other` depends on."""
    theirs = _leaves(other)
    ours = [leaf for key, leaf in _leaves(values).items() if key not in theirs]
    return _OnlyTo.apply([values], *ours) if theirs else values


class _OnlyTo(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: list[Tensor], *leaves: Tensor) -> Tensor:
        ctx.values, ctx.leaves = hidden[0], leaves
        return hidden[0].detach().clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():
            total = (ctx.values.where(ctx.values.isfinite(), 0) * grad).sum()
        return None, *torch.autograd.grad(total, ctx.leaves, retain_graph=True, allow_unused=True)


def _leaves(values: Tensor) -> dict[int, Tensor]:
    found, seen, waiting = dict[int, Tensor](), set[Any](), [values.grad_fn]
    while waiting:
        if (node := waiting.pop()) is None or node in seen:
            continue
        seen.add(node)
        waiting += [earlier for earlier, _ in node.next_functions]
        if (leaf := getattr(node, "variable", None)) is not None:
            found[id(leaf)] = leaf
    return found
