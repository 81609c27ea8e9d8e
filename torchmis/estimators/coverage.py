"""Looking for target mass that only unsampled components reach."""

import math

import torch
from torch import Tensor

from torchmis.estimators.base import Task
from torchmis.estimators.findings import Finding, Summary
from torchmis.proposals.components import Terms
from torchmis.proposals.draws import Draws

_PROBES = 32


@torch.no_grad()
def audit_coverage(task: Task, draws: Draws) -> dict[str, Tensor]:
    """Estimate the missed mass from a few draws with uniform labels, which serve nothing else."""
    components = draws.pool.components
    if components.positive_everywhere or components.size == 1:
        return {}
    shape = (len(draws.x), min(_PROBES, draws.num_samples))
    probes = Draws.of(draws.pool, torch.randint(components.size, shape, device=draws.x.device))
    sampled = Terms(draws.keys, draws.counts.log(), torch.zeros_like(draws.counts))
    uncovered = draws.components.density_sum(sampled)(probes.x, None, None).isneginf()
    log_missed = torch.full_like(uncovered, -math.inf, dtype=torch.float64)
    if uncovered.any():
        points = probes.at(probes.x, probes.slots)
        log_density = probes.sampled_sum(probes.counts.log())(points, None)
        log_missed[uncovered] = task.target(probes.x[uncovered][None])[0] - log_density[uncovered]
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
    return [Finding(text, serious=share > summary.std_error / 4)]
