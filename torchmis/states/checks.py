"""Which states' estimates cannot be trusted, and why."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.estimators.findings import Finding
from torchmis.ops.floats import TINY
from torchmis.ops.shapes import indices_of
from torchmis.results.diagnostics import HEAVY_TAILS, heavy_tail
from torchmis.results.pareto import pareto_shape
from torchmis.results.tally import TAIL_SIZE
from torchmis.states.errors import Batches, autocorrelation_times
from torchmis.states.weights import Weights

_WEAKEST_LINK = 0.1  # the variance between two neighbours, which about ten shared draws give
_FEWEST_POINTS = 50  # effective ones, for a state with no draws
_FEWEST_STRETCHES = 6  # independent ones, in a state's run
_DEVIATIONS = 7.0  # these series are short and skewed, and there are many of them
_MISMATCH = 0.2  # of a state's share in its own draws
_RESTS_ON = 0.1  # the share of a variance, from which an estimate falls with that state
_NAMED = 8


class Verdict(NamedTuple):
    """A finding, and the states `[K]` that it makes unreliable."""

    finding: Finding
    states: Tensor


def check_overlap(weights: Weights, covariance: Tensor) -> Iterator[Verdict]:
    """Each state must be joined to the first by a chain of differences that are well measured."""
    from scipy.sparse.csgraph import connected_components

    own = covariance.diag()
    linked = (own[:, None] + own - 2 * covariance).abs() < _WEAKEST_LINK
    linked &= weights.log_z.isfinite() & weights.log_z.isfinite()[:, None]
    groups = weights.table.counts.new_tensor(connected_components(linked.cpu().numpy())[1])
    apart = groups != groups.bincount().argmax()
    text = "too little overlap with the rest. Add states in between, or draws."
    yield from _verdict(weights, apart, text, groups != groups[0])


def check_extrapolation(weights: Weights, ess: Tensor) -> Iterator[Verdict]:
    """A state with no draws is importance sampling, with its usual dangers."""
    table, failed = weights.table, torch.zeros_like(ess, dtype=torch.bool)
    if len(states := indices_of((table.counts == 0) & weights.log_z.isfinite())):
        tails = weights.heaviest(states, TAIL_SIZE).log().mT.cpu()
        for state, tail, size in zip(states, tails, ess[states].tolist(), strict=True):
            shape = pareto_shape(tail, table.size)
            is_heavy = heavy_tail(tail.numpy(), shape, math.inf, size, HEAVY_TAILS)
            failed[state] = size < _FEWEST_POINTS or is_heavy is not None
    text = "no draws, and the others' cover it poorly. Draw from it, or from a wider state."
    yield from _verdict(weights, failed, text, failed | failed[0])


def check_draws(
    weights: Weights, batches: Batches, overlap: Tensor, series: Tensor, shares: Tensor
) -> Iterator[Verdict]:
    """Each state's draws must be a steady sample of its density. `series` is their influence."""
    counts, length = weights.table.counts, weights.batches
    sampled, one = indices_of(counts > 0), series.new_ones(1)
    is_long = counts[sampled] >= 2 * length

    def verdict(failed: Tensor, text: str) -> Iterator[Verdict]:
        named = torch.zeros_like(counts).index_put((sampled,), (failed & is_long).long()) > 0
        return _verdict(weights, named, text, named | (shares[named[sampled]].sum(0) > _RESTS_ON))

    def variance_each(part: Tensor) -> Tensor:
        centred = part - part.mean(1, keepdim=True)
        return centred.square().mean((1, 2)) * autocorrelation_times(centred, one)

    chief = series.take_along_dim(shares.argmax(1)[:, None, None], 2)
    early, late = chief[:, : length // 8], chief[:, length // 2 :]
    noise = variance_each(late) * (1 / early.shape[1] + 1 / late.shape[1])
    drifts = (early.mean((1, 2)) - late.mean((1, 2))).square() > _DEVIATIONS**2 * noise + TINY
    drifts |= _FEWEST_STRETCHES * autocorrelation_times(chief, one) > length
    yield from verdict(drifts, "draws that drift. Drop the start of the run, or run for longer.")

    own = batches.sums.take_along_dim(sampled[:, None, None], 2)
    spread = variance_each(Batches(own, batches.sizes).centred()) * length
    gaps = (own.sum((1, 2)) - (expected := overlap.diag()[sampled])).abs()
    strays = (gaps > _MISMATCH * expected) & (gaps.square() > _DEVIATIONS**2 * spread)
    text = "draws that do not follow its density. Check the sign, the order and the counts."
    for found in verdict(strays, text):
        yield found._replace(states=found.states | True)


def _verdict(weights: Weights, named: Tensor, text: str, states: Tensor) -> Iterator[Verdict]:
    if names := [weights.table.names[index] for index in indices_of(named).tolist()]:
        listed = ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (
            len(names) > _NAMED
        )
        subject = f"State {listed} has" if len(names) == 1 else f"Each of states {listed} has"
        yield Verdict(Finding(f"{subject} {text}"), states)
