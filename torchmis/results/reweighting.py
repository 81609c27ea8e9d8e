"""The evidence under another prior or further data, from the samples that a result kept."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmis.estimators.findings import Finding
from torchmis.ops import checks
from torchmis.ops.logspace import effective_size
from torchmis.ops.outputs import BLACK_BOX_HINT, one_value_each
from torchmis.ops.shapes import Batch, first_entry, map_batch, split_batch
from torchmis.ops.watch import watch_values
from torchmis.results.diagnostics import HEAVY_TAILS, heavy_tail
from torchmis.results.pareto import pareto_shape

_CHUNK = 8192
_ENOUGH_REPLICATES = 16
_FEWEST_POINTS = 50  # effective ones, below which the error bar is itself unsure
_FEWEST_SAMPLES = 256  # below which a tail that the change makes heavy may hold none of them
_NO_CHANGE = 0.1  # of the error, that a change may add even so
_UNCHANGED = 0.9  # the share of the ESS at which the earlier verdict simply stands
_RUN_AGAIN = "The change is too large for these samples. Run the changed model itself."


class Reweighted(NamedTuple):
    """What a change does to a result."""

    gain: float  # in log Z
    variance: float  # that it adds
    replicate_gains: Tensor | float
    ess_ratio: float
    pareto_k: float
    findings: list[Finding]


def log_ratios_at(log_ratio: Callable[[Any], Any], samples: Batch) -> Tensor:
    """The user's function, checked."""
    checks.function("log_ratio", log_ratio)
    parts = []
    for chunk in split_batch(samples, _CHUNK):
        first = first_entry(chunk)
        with torch.no_grad():
            values = log_ratio(map_batch(torch.clone, chunk))
        values = one_value_each("log_ratio", values, len(first), BLACK_BOX_HINT)
        if values.dtype == torch.bool:
            raise TypeError("log_ratio must return logarithms, got torch.bool")
        parts.append(values.to(first.device, torch.float64))
        watch_values("log_ratio", parts[-1], chunk)
    return torch.cat(parts)


def reweighted(
    log_weights: Tensor, log_ratios: Tensor, origins: Tensor | None, replicates: int, error: float
) -> Reweighted:
    """`origins` are the samples' replicates, and `error` is that of the estimate so far."""
    logs = log_weights.log_softmax(0) + log_ratios
    if (gain := float(logs.logsumexp(0))) == -math.inf:
        fault = f"log_ratio is -inf at every sample. {_RUN_AGAIN}"
        return Reweighted(gain, math.inf, gain, 0.0, math.inf, [Finding(fault)])
    old, new = log_weights.softmax(0), logs.softmax(0)
    variance, replicate_gains = _added_variance(old, new), torch.tensor(gain, dtype=old.dtype)
    if origins is not None:
        # Points of one replicate are not independent: Sobol points do better, and siblings worse.
        before, after = (old.new_zeros(replicates).index_add(0, origins, w) for w in (old, new))
        replicate_gains = gain + (after / before).log().nan_to_num(0, 0, -math.inf)
        # Their scatter can miss what one heavy point more or less would do.
        between = _added_variance(before, after) + float((new - old).abs().max()) ** 2
        variance = between if replicates >= _ENOUGH_REPLICATES else max(variance, between)
    ess, kept = float(effective_size(logs)), logs[logs.isfinite()]
    tail = kept.sort(descending=True).values.cpu()
    ratio, pareto_k = ess / float(effective_size(log_weights)), pareto_shape(tail, len(kept))
    faults, total = [], math.sqrt(error**2 + variance)
    is_scant = len(logs) < _FEWEST_SAMPLES and variance > (_NO_CHANGE * error) ** 2
    if is_scant or (ess < _FEWEST_POINTS and ratio < _UNCHANGED):
        faults = [f"After reweighting, all rests on about {ess:.0f} points. {_RUN_AGAIN}"]
    elif ratio < _UNCHANGED and heavy_tail(tail.numpy() - gain, pareto_k, total, ess, HEAVY_TAILS):
        faults = [f"The new weights have a heavy tail (Pareto k = {pareto_k:.2f}). {_RUN_AGAIN}"]
    return Reweighted(gain, variance, replicate_gains, ratio, pareto_k, [*map(Finding, faults)])


def _added_variance(old: Tensor, new: Tensor) -> float:
    """From the shares of independent parts: the ratio's own, and its covariance with the total."""
    change, count = new - old, max(4, len(old))
    covariance = (change @ (old - old.mean())).clamp(min=0)
    return float(change @ change + 2 * covariance) * count / (count - 3)  # as Student's t
