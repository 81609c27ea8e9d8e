"""Giving a result back in the user's own parameters, with what the pilot has to add."""

import copy
import dataclasses

import torch

from torchmis.bayes.space import Space
from torchmis.bayes.survey import Survey
from torchmis.estimators.findings import Finding
from torchmis.ops.shapes import first_entry, map_batch
from torchmis.results.result import Result

_CHUNK = 2**14


def report(
    result: Result, space: Space, survey: Survey, tolerance: float, max_calls: int
) -> Result:
    """Decode the samples, and add the warnings that are particular to `evidence`."""
    findings = []
    if survey.fit is not None and survey.beta < 1:
        cause = f"max_calls = {max_calls} ran out" if survey.out_of_calls else "it stalled"
        text = (
            f"The pilot reached only the power {survey.beta:.2g} of the likelihood before {cause}, "
            "so it may have missed mass. Raise max_calls, or reparameterise the model."
        )
        findings.append(Finding(text))
    if survey.unexplored:
        text = (
            "The posterior narrows into a neck that the pilot could not follow to its end, so mass "
            "may have been missed. Write hierarchical priors as functions in the prior's dict."
        )
        findings.append(Finding(text))
    if result.std_error > tolerance:
        text = (
            f"The standard error is {result.std_error:.2g}, above tolerance = {tolerance:g}, after "
            f"{result.num_calls} of max_calls = {max_calls} calls."
        )
        findings.append(Finding(text, serious=False))

    u, samples = first_entry(result.samples), result.samples
    if len(u):
        parts = [space.decode(part)[0] for part in u.split(_CHUNK)]
        samples = map_batch(lambda *pieces: torch.cat(pieces), *parts)
        findings += _float_limits(result, space)
    return dataclasses.replace(
        result,
        samples=samples,
        reliable=result.reliable and not any(finding.serious for finding in findings),
        warnings=result.warnings + [finding.text for finding in findings],
    )


def _float_limits(result: Result, space: Space) -> list[Finding]:
    """The likelihood saw rounded values. That matters if they are coarse beside the posterior."""
    if space.dtype == torch.float64:
        return []
    exact = copy.copy(space)
    exact.dtype = torch.float64
    values, _ = exact.decode(first_entry(result.resample(256, seed=0)))
    for name, part in (values if isinstance(values, dict) else {"x": values}).items():
        spread, spacing = part.std(0), part.abs().median(0).values * torch.finfo(space.dtype).eps
        # Entries that never vary, as in a Cholesky factor, lose nothing.
        if ((spread > 1e-7 * spacing) & (spread < 3 * spacing)).any():
            return [
                Finding(f"{space.dtype} cannot resolve the posterior of {name!r}. Use float64.")
            ]
    return []
