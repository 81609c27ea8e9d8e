"""The entry point for a user who has a likelihood and a prior."""

from collections.abc import Callable
from typing import Any

from torchmis.bayes.markov_pilot import MarkovPilot
from torchmis.bayes.pilot import MAX_DIM, ImportancePilot
from torchmis.bayes.posterior import Posterior
from torchmis.bayes.priors import prior_spaces
from torchmis.bayes.production import Production
from torchmis.bayes.report import report
from torchmis.bayes.survey import Survey, run_stages
from torchmis.ops.checks import positive_number, whole_number
from torchmis.results.result import Result
from torchmis.results.storage import PathLike
from torchmis.results.tally import Usage
from torchmis.running.blackbox import BlackBox
from torchmis.running.function import UserFunction
from torchmis.running.memory import Budget
from torchmis.running.run import Run, start_run

DEFAULT_MAX_CALLS = 5_000_000
PILOT_SHARE = 0.7
_MIN_CALLS = 100
_GOOD_ENOUGH = 12  # the variance of a weight at which no other pilot is tried


def evidence(
    log_likelihood: Callable[[Any], Any],
    prior: Any,
    tolerance: float = 0.01,
    max_calls: int | None = None,
    seed: int | None = None,
    nan: str = "raise",
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    *,
    memory_budget: int | None = None,
    distributed: bool | None = None,
) -> Result:
    """Estimate the evidence Z = ∫ likelihood × prior, with nothing to tune.

    Args:
        log_likelihood: maps a batch of parameters to `[B]`, constants included. Wrap a NumPy
            function in `BlackBox`.
        prior: a torch distribution, and then the likelihood gets a tensor `[B, ...]`; or a dict,
            and then it gets a dict of them. A dict may hold torch distributions, frozen SciPy ones,
            and functions from the entries before to a torch distribution.
        tolerance: the standard error of log Z to reach.
        max_calls: the most points at which to evaluate the likelihood; five million by default.

    The other arguments are those of `estimate`.

    >>> from torch.distributions import Normal
    >>> result = evidence(lambda x: -(x - 1) ** 2 / 2, Normal(0.0, 1.0), seed=0)
    >>> abs(result.log_z + 0.5966) < 4 * result.std_error, result.std_error < 0.01
    (True, True)
    """
    tolerance, max_calls = checked_limits(tolerance, max_calls)
    spaces = prior_spaces(prior, exact=isinstance(log_likelihood, BlackBox))
    budget = Budget.of(memory_budget, spaces[0].device)
    function = UserFunction("log_likelihood", log_likelihood, nan, budget.chunk_size)

    with start_run(budget, seed, checkpoint, progress, distributed) as run:

        def settings() -> dict[str, Any]:
            with run.stream("settings"):
                limits = {"tolerance": tolerance, "max_calls": max_calls, "nan": nan}
                common = {"call": "evidence", "seed": run.seed, "memory_budget": budget.num_bytes}
                return common | limits | {"prior": spaces[0].fingerprint(spaces[0].sample(16))}

        run.checkpoint.claim(settings, function, budget.device)
        posteriors = [Posterior(space, function) for space in spaces]
        posterior, survey, usage = _explore(run, posteriors, tolerance, max_calls)
        result = Production(run, posterior, tolerance, max_calls, usage)(survey)
        return report(result, posterior.space, survey, tolerance, max_calls)


def checked_limits(tolerance: Any, max_calls: Any) -> tuple[float, int]:
    """The tolerance, and the limit on calls or its default."""
    limit = DEFAULT_MAX_CALLS if max_calls is None else max_calls
    return positive_number("tolerance", tolerance), whole_number("max_calls", limit, _MIN_CALLS)


def _explore(
    run: Run, posteriors: list[Posterior], tolerance: float, max_calls: int
) -> tuple[Posterior, Survey, Usage]:
    """Try importance sampling in each chart, then Markov moves, and keep the best pool."""
    tried: list[tuple[Posterior, Survey]] = []
    usage = Usage()

    def attempt(name: str, posterior: Posterior, start: Survey, markov: bool = False) -> Survey:
        nonlocal usage
        calls = int(PILOT_SHARE * (max_calls - usage.calls))
        pilot = ImportancePilot(posterior, run.processes, tolerance, calls)
        survey = run_stages(run, name, start, MarkovPilot(posterior, calls) if markov else pilot)
        usage = usage.plus(survey.usage)
        tried.append((posterior, survey))
        return survey

    for index, posterior in enumerate(posteriors if posteriors[0].space.dim <= MAX_DIM else []):
        survey = attempt(f"pilot {index + 1}", posterior, Survey())
        good = survey.beta == 1 and survey.variance < _GOOD_ENOUGH and not survey.heavy_tailed
        if good or survey.out_of_calls:
            return *max(tried, key=_merit), usage
    if all(survey.beta < 1 for _, survey in tried):
        moved = attempt("pilot with moves", posteriors[0], Survey(), markov=True)
        if moved.beta == 1:
            attempt("refinement", posteriors[0], Survey(moved.fit, 1.0, moved.floor))
    return *max(tried, key=_merit), usage


def _merit(candidate: tuple[Posterior, Survey]) -> tuple[float, float]:
    survey = candidate[1]
    return survey.beta, -survey.variance * (4 if survey.heavy_tailed else 1)
