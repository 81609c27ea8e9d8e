"""Giving a result back in the user's own parameters, with what the searches and checks add."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmis.bayes.answer.modes import Modes
from torchmis.estimators.findings import Finding, allowance_of
from torchmis.model.model import Model
from torchmis.ops.portable import median
from torchmis.ops.seeding import seeded
from torchmis.ops.shapes import Batch, first_entry, map_batch
from torchmis.priors.space import Space
from torchmis.results.result import Mode, Result
from torchmis.settings import FEWEST_POINTS

_CHUNK = 2**14  # samples that are decoded at once
# In spacings of floats: a spread that is none at all, as in a Cholesky factor, and the least that
# a posterior and a prior need.
_CONSTANT, _RESOLVED, _UNSHIFTED = 1e-7, 3, 50
_OUTER = 8  # draws at each end of a prior, which its width leaves out
_UNCONSTRAINED = (
    "a component is unconstrained in {}, so the data may not need it. Its many small bumps count "
    "as one mode"
)


def report(model: Model, result: Result, found: Sequence[Finding], modes: Modes) -> Result:
    """Decode the samples and the modes, and add the warnings that are particular to `evidence`.

    The model is in the coordinates of the samples and the modes.
    """
    space, usage = model.space, model.account.usage
    findings = [*found, *model.account.shortfall(result.std_error, model.tolerance)]
    samples, listed, log_likelihoods = result.samples, [], None
    if len(first_entry(samples)):
        if result.log_likelihoods is not None and space.has_prior:
            log_prior = model.log_prior(first_entry(samples))
            log_likelihoods = result.log_likelihoods.to(log_prior) - log_prior
        samples, findings = (
            _decoded(space, first_entry(samples)),
            findings + (_float_limits(result, space) or _rounded_prior(space)),
        )
    if len(modes.x):
        places = _decoded(space, modes.x)
        for index, share in enumerate(modes.shares.tolist()):
            listed.append(Mode(share, map_batch(lambda part, at=index: part[at].clone(), places)))
    if usage.failures:
        text = f"The likelihood raised an exception at {usage.failures} points"
        findings.append(Finding(f"{text} far from the mass, which counted as zero.", failed=False))
    allowance = allowance_of(found)
    if result.std_error <= model.tolerance < math.hypot(result.std_error, allowance):
        text = "The allowance for tails and light modes leaves the error above the tolerance."
        findings.append(Finding(f"{text} More effort may lower it.", failed=False))
    return result.with_findings(
        findings,
        std_error=math.hypot(result.std_error, allowance),
        bias_allowance=allowance or None,
        samples=samples,
        log_likelihoods=log_likelihoods,
        modes=listed,
        structure=_UNCONSTRAINED.format(", ".join(modes.unconstrained))
        if modes.unconstrained
        else None,
        num_calls=usage.calls,
        num_nan=usage.nans,
        num_batches=model.account.batches,
    )


def _decoded(space: Space, x: Tensor) -> Batch:
    parts = [space.decode(part)[0] for part in x.split(_CHUNK)]
    return map_batch(lambda *pieces: torch.cat(pieces), *parts)


def _float_limits(result: Result, space: Space) -> list[Finding]:
    """The likelihood saw rounded values. That matters if they are coarse beside the posterior."""
    if space.dtype == torch.float64:
        return []
    exact = dataclasses.replace(space, dtype=torch.float64)
    values, _ = exact.decode(first_entry(result.resample(FEWEST_POINTS, seed=0)))
    for name, part in _continuous(space, values):
        spread, spacing = part.std(0), median(part.abs(), 0) * torch.finfo(space.dtype).eps
        if ((spread > _CONSTANT * spacing) & (spread < _RESOLVED * spacing)).any():
            return [
                Finding(f"{space.dtype} cannot resolve the posterior of {name!r}. Use float64.")
            ]
    return []


def _rounded_prior(space: Space) -> list[Finding]:
    """Its location was rounded before it came here, by up to half the spacing of its floats."""
    if space.stated_dtype == torch.float64:
        return []
    exact = dataclasses.replace(space, dtype=torch.float64)
    with seeded(0, space.device):
        values, _ = exact.decode(exact.sample(FEWEST_POINTS))
    for name, part in _continuous(space, values):
        ranked = part.sort(0).values
        spread, spacing = (
            ranked[-_OUTER] - ranked[_OUTER - 1],
            ranked[len(ranked) // 2].abs() * torch.finfo(space.stated_dtype).eps,
        )
        if ((spread > _CONSTANT * spacing) & (spread < _UNSHIFTED * spacing)).any():
            text = (
                f"The prior of {name!r} is in {space.stated_dtype}, which rounds its location by a "
                "fair part of its width. Build it from float64 tensors, as in "
                "Normal(torch.tensor(mean, dtype=torch.float64), scale)."
            )
            return [Finding(text)]
    return []


def _continuous(space: Space, values: Batch) -> list[tuple[str, Tensor]]:
    named = values if isinstance(values, dict) else {"x": values}
    return [(of.name, named[of.name]) for of in space.parameters if of.example.is_continuous]
