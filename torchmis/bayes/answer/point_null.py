"""The evidence of a model with nothing free, which is its likelihood."""

import math

import torch

from torchmis.estimators.findings import Finding
from torchmis.ops.shapes import rows_of
from torchmis.priors.space import Space
from torchmis.results.result import Mode, Result
from torchmis.running.run import Run


def point_null(run: Run, space: Space) -> Result:
    """With no error. It is evaluated twice, to see that the likelihood is not random."""
    values = space.decode(torch.empty(2, 0, dtype=torch.float64, device=space.device))[0]
    with run.pilot("the point"):
        log_z, again = run.function(values).split(1)
    kept = slice(int(log_z.isfinite()))
    result = Result(
        log_z=float(log_z),
        std_error=0.0,
        replicate_log_z=log_z,
        ess=1.0,
        pareto_k=math.nan,
        k_eff=1.0,
        num_calls=run.account.usage.calls,
        num_nan=run.account.usage.nans,
        num_samples=1,
        reliable=True,
        warnings=[],
        seed=run.seed,
        estimator="the likelihood",
        trace={},
        samples=rows_of(values, kept),
        log_weights=log_z[kept],
        modes=[Mode(1.0, rows_of(values, 0))][kept],
        num_batches=1,
        log_likelihoods=log_z[kept],
    )
    text = "The likelihood is random, so one value of it is no evidence. Average it yourself."
    return result.with_findings([] if torch.allclose(log_z, again) else [Finding(text)])
