"""The entry point for a user who already has posterior draws."""

from collections.abc import Callable
from typing import Any

import torch

from torchmis.bayes.evidence import PILOT_SHARE, checked_limits
from torchmis.bayes.fitting import fit_draws
from torchmis.bayes.pilot import ImportancePilot
from torchmis.bayes.posterior import Posterior
from torchmis.bayes.production import Production
from torchmis.bayes.read_draws import read_draws
from torchmis.bayes.report import report
from torchmis.bayes.survey import Survey, run_stages
from torchmis.proposals.batched import batched_components
from torchmis.proposals.smoothing import kernels_around
from torchmis.results.result import Result
from torchmis.results.storage import PathLike
from torchmis.running.blackbox import BlackBox
from torchmis.running.function import UserFunction
from torchmis.running.memory import Budget
from torchmis.running.run import start_run


def evidence_from_draws(
    log_target: Callable[[Any], Any],
    draws: Any,
    support: Any = None,
    tolerance: float = 0.01,
    seed: int | None = None,
    *,
    max_calls: int | None = None,
    nan: str = "raise",
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    memory_budget: int | None = None,
    distributed: bool | None = None,
) -> Result:
    """Estimate the evidence from the output of Stan, PyMC, emcee or any other sampler.

    The draws only shape the pool, so they need be neither independent nor exact. A mode that they
    missed is missed here too.

    Args:
        log_target: log-likelihood plus log prior, constants included, as a density of the
            parameters as they stand in `draws`, with no Jacobian.
        draws: `[S, d]` or `[chains, S, d]`, as a tensor or an array; a dict of such; or ArviZ data.
        support: a `torch.distributions.constraints` object, or a dict of them. Real by default.

    The other arguments are those of `evidence`.

    >>> draws = torch.randn(2000, 2, generator=torch.Generator().manual_seed(0))
    >>> result = evidence_from_draws(lambda x: -x.square().sum(1) / 2, draws, seed=0)
    >>> abs(result.log_z - 1.8379) < 4 * result.std_error
    True
    """
    tolerance, max_calls = checked_limits(tolerance, max_calls)
    space, u = read_draws(draws, support, exact=isinstance(log_target, BlackBox))
    kernels = batched_components(kernels_around(u))
    budget = Budget.of(memory_budget, space.device)
    function = UserFunction("log_target", log_target, nan, budget.chunk_size)
    posterior = Posterior(space, function)

    with start_run(budget, seed, checkpoint, progress, distributed) as run:
        settings = {
            "call": "evidence_from_draws",
            "seed": run.seed,
            "tolerance": tolerance,
            "max_calls": max_calls,
            "nan": nan,
            "memory_budget": budget.num_bytes,
        }
        run.checkpoint.claim(
            lambda: settings | {"draws": torch.cat([u[:16], u.std(0)[None]])},
            function,
            space.device,
        )
        with run.stream("fit"):
            start = Survey(fit_draws(u), beta=1.0)
        pilot = ImportancePilot(posterior, run.processes, tolerance, int(PILOT_SHARE * max_calls))
        survey = run_stages(run, "pilot", start, pilot)
        result = Production(run, posterior, tolerance, max_calls, survey.usage, kernels)(survey)
        return report(result, space, survey, tolerance, max_calls)
