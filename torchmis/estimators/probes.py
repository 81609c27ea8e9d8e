"""Looking for target mass where a replicate's points seldom fall.

A few probes mark a region in which they are dense and the points are not. The probes and the
estimate each measure the mass there, and the two should agree. Only probes in it cost calls.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchmis.estimators.base import LogTarget, Task, Weighted
from torchmis.estimators.findings import Finding, Summary
from torchmis.ops.counting import systematic_indices
from torchmis.ops.logspace import zero_if_undefined
from torchmis.ops.shapes import pick_particles
from torchmis.proposals.draws import PROBES, Draws
from torchmis.proposals.mixture import Mixture
from torchmis.proposals.support import elementwise

Intensity = Callable[[Tensor], Tensor]
"""`x[R, N, ...] -> [R, N]`: the log of a density times the number of points drawn from it."""

_JUDGED = 2 * PROBES  # so that resampling adds little to the noise of the probes
_RARE = math.log(30)  # how many more probes than points mark a rare label's region
_THIN = math.log(3)  # how much higher the density of stretched probes is in a tail
_OUTSTANDING = 15  # a weight, over the mean, that suggests a thin tail
_NEGLIGIBLE = math.log(1e-5)  # a share of Z
_FAR_MORE = 10

_WARNINGS = {
    "rare labels": (
        "Components that are seldom drawn reach mass that the estimate lacks, about {:.2g}% of Z. "
        "Give their labels more weight, or give each a count of its own in BalanceHeuristic."
    ),
    "tails": (
        "The proposal's tails are too thin: points from further out find mass that the estimate "
        "lacks, about {:.2g}% of Z. Widen the proposal, or anneal with ModifiedAIS."
    ),
}


class _Probes(NamedTuple):
    x: Tensor  # [R, M, ...]
    own: Tensor  # [R, M], the intensity of the replicate's points at these
    intensity: Intensity
    margin: float  # by which it exceeds that of the replicate's points, in the region


@torch.no_grad()
def audit_by_probes(task: Task, weighted: Weighted, target: LogTarget) -> dict[str, Tensor]:
    """`[R, 2]` for each kind of probe: its region's log-mass by probes and by weights."""
    draws, audits = weighted.draws, {}
    if not isinstance(task.proposal, Mixture):
        return {}
    if draws.pool.components.size > 1:
        evenly, own = draws.evenly
        probes = _Probes(evenly.x, own, evenly.intensity, _RARE)
        audits["rare labels"] = _compare(probes, weighted, target)
    if elementwise(draws.components.support) is constraints.real and draws.x.is_floating_point():
        log_weights = weighted.log_weights
        audits["tails"] = log_weights.new_full((len(draws.x), 2), -math.inf)
        if log_weights.flatten().softmax(0).max() * log_weights.numel() > _OUTSTANDING:
            audits["tails"] = _compare(_stretched(draws), weighted, target)
    return audits


@torch.no_grad()
def audit_coverage(task: Task, draws: Draws) -> dict[str, Tensor]:
    """The mass that no sampled component reaches, from the probes with uniform labels."""
    components = draws.pool.components
    if components.positive_everywhere or components.size == 1:
        return {}
    probes, own = draws.evenly
    log_missed = torch.full_like(own, -math.inf)
    if (uncovered := own.isneginf()).any():
        log_density = probes.intensity(probes.x)[uncovered]
        log_missed[uncovered] = task.target(probes.x[uncovered][None])[0] - log_density
    return {"log_missed": log_missed.logsumexp(1)}


def diagnose_coverage(summary: Summary) -> list[Finding]:
    """Warn of missed mass; seriously, if it matters beside the error bar."""
    log_missed = summary.audits.get("log_missed")
    if log_missed is None or log_missed.isneginf().all():
        return []
    log_mean = log_missed.logsumexp(0) - math.log(len(log_missed))
    share = float((log_mean - summary.log_z).sigmoid())
    text = (
        f"The sampled components do not always cover the target's support, so the estimate is "
        f"biased low, by about {100 * share:.2g}%. Use RaoBlackwell, raise num_samples, or give "
        "every component that is needed a count of its own."
    )
    return [Finding(text, failed=share > summary.std_error / 4)]


def diagnose_probes(summary: Summary) -> list[Finding]:
    """Warn if probes surely found more than the error bar allows for."""
    for name in (name for name in _WARNINGS if name in summary.audits):
        log_masses = summary.audits[name].numpy() - summary.log_z
        if log_masses[:, 0].max() == -math.inf:
            continue
        by_probes, by_weights = np.exp(log_masses.clip(max=300)).T
        missed = float((by_probes - by_weights).mean())
        # Only the probes' noise counts: that of the weights is the very error in question.
        noise = float(np.linalg.norm(by_probes - by_probes.mean())) / len(by_probes)
        # One large probe is noisy, but by Markov's inequality seldom this much too high.
        is_plain = by_probes.mean() > _FAR_MORE * by_weights.mean()
        if (missed / 2 if is_plain and noise > missed / 3 else missed - 1.5 * noise) > 1.5 * min(
            summary.std_error, 0.2
        ):
            return [Finding(_WARNINGS[name].format(100 * missed / (1 + missed)))]
    return []


def _stretched(draws: Draws) -> _Probes:
    """Fresh draws from each replicate's components, moved away from its centre."""
    shape, own = (len(draws.x), min(PROBES, draws.num_samples)), draws.intensity
    dim, centre = draws.components.event_shape.numel(), draws.x.mean(1, keepdim=True)
    slots = draws.slots.gather(1, torch.randint(draws.num_samples, shape, device=centre.device))
    stretch, log_share = 1 + 2 / math.sqrt(dim), math.log(shape[1] / draws.num_samples)
    x = centre + stretch * (draws.components.sample(draws.keys.gather(1, slots)) - centre)

    def intensity(at: Tensor) -> Tensor:
        return own(centre + (at - centre) / stretch) + log_share - dim * math.log(stretch)

    return _Probes(x, own(x), intensity, log_share + _THIN)


def _compare(probes: _Probes, weighted: Weighted, target: LogTarget) -> Tensor:
    intensity = probes.intensity(probes.x)
    inside = intensity > probes.own + probes.margin
    if not inside.any():
        return intensity.new_full((len(intensity), 2), -math.inf)
    log_weights = torch.full_like(intensity, -math.inf)
    log_weights[inside] = target(probes.x[inside][None])[0] - intensity[inside]
    by_probes = zero_if_undefined(log_weights).logsumexp(1)
    by_weights = torch.full_like(by_probes, -math.inf)
    if by_probes.logsumexp(0) > weighted.log_weights.logsumexp((0, 1)) + _NEGLIGIBLE:
        x, log_weights = _thinned(weighted)
        inside = probes.intensity(x) > weighted.draws.intensity(x) + probes.margin
        by_weights = log_weights.masked_fill(~inside, -math.inf).logsumexp(1)
    return torch.stack([by_probes, by_weights], 1)


def _thinned(weighted: Weighted) -> tuple[Tensor, Tensor]:
    """Each replicate's points, resampled if they are many, since each costs K_eff twice more."""
    x, log_weights = weighted.x, weighted.log_weights
    if log_weights.shape[1] <= _JUDGED:
        return x, log_weights
    each = log_weights.logsumexp(1, keepdim=True) - math.log(_JUDGED)
    return pick_particles(x, systematic_indices(log_weights, _JUDGED)), each.expand(-1, _JUDGED)
