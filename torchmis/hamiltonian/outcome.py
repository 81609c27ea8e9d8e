"""The modes' estimates as one `Result`, whose samples are the chains' states."""

import math

import torch
from torch import Tensor

from torchmis.hamiltonian.method import Annealed, ModeIntegral, shares_of
from torchmis.hamiltonian.warm_up import CHAINS
from torchmis.model.model import Model
from torchmis.ops.logspace import effective_size
from torchmis.ops.portable import median
from torchmis.results.diagnostics import nan_findings, rounding_findings
from torchmis.results.result import Result


def result_of(model: Model, annealed: Annealed) -> Result:
    """Each chain is a replicate. The samples are still in the model's coordinates."""
    ratios = [mode.ratio for mode in annealed.modes if mode.ratio is not None]
    shares, usage = shares_of(annealed.modes), model.account.usage
    parts = [_sample(mode, share) for mode, share in zip(annealed.modes, shares, strict=True)]
    x, log_p, log_weights = (torch.cat(part).flatten(0, 1) for part in zip(*parts, strict=True))
    log_z = float(x.new_tensor([ratio.log_z for ratio in ratios]).logsumexp(0))
    return Result(
        log_z=log_z,
        std_error=math.hypot(*(s * r.error for s, r in zip(shares, ratios, strict=True))),
        replicate_log_z=torch.stack([ratio.each for ratio in ratios]).logsumexp(0),
        ess=float(effective_size(log_weights)) / CHAINS,
        pareto_k=0.0,  # Bennett's weights are bounded
        k_eff=len(ratios),
        num_calls=usage.calls,
        num_nan=usage.nans,
        num_samples=len(x) // CHAINS,
        reliable=True,
        warnings=[],
        seed=model.journal.run.seed,
        estimator="BennettRatio",
        trace={},
        samples=x,
        log_weights=log_weights + log_z,
        origins=torch.arange(len(x), dtype=torch.int32, device=x.device) % CHAINS,
        log_likelihoods=log_p,  # `report` takes the prior off
    ).with_findings(
        annealed.findings + rounding_findings(usage) + nan_findings(usage.nans, usage.calls)
    )


def highest_points(annealed: Annealed) -> tuple[Tensor, Tensor]:
    """The modes' shares, heaviest first, and the highest state of each one's chains."""
    shares, tops = shares_of(annealed.modes), []
    for mode in annealed.modes:
        x, log_p, _ = _sample(mode, 1.0)
        tops.append(x.flatten(0, 1)[log_p.argmax()])
    ranked, order = tops[0].new_tensor(shares).sort(descending=True, stable=True)
    return ranked, torch.stack(tops)[order]


def _sample(mode: ModeIntegral, share: float) -> tuple[Tensor, Tensor, Tensor]:
    """`[n, N]` points, log-densities and log-weights, thinned until most coordinates forget."""
    assert mode.ratio is not None
    stages, moves, parts = mode.ratio.stages, mode.ratio.moves, []
    memory = moves * float(median(mode.ratio.disagreements, 0))
    for stage in stages:
        kept = slice(None, None, max(1, round(memory * len(stage.x) / stage.moves)))
        x, log_p = stage.x[kept], stage.log_p[kept]
        each = torch.full_like(log_p, share * stage.moves / moves / log_p.numel())
        parts.append((x, log_p, each.log()))
    x, log_p, log_weights = map(torch.cat, zip(*parts, strict=True))
    return x, log_p, log_weights
