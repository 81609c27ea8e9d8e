"""The entry point for a user who has a likelihood and a prior."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from torchmis.bayes.answer.point_null import point_null
from torchmis.bayes.claim import claimed_model
from torchmis.bayes.described import Described, describe
from torchmis.bayes.earlier import in_natural_coordinates
from torchmis.bayes.given import coordinates_of
from torchmis.bayes.routes import solve
from torchmis.model.limits import Aims, account_for
from torchmis.priors.cuts import ERROR_SHARE
from torchmis.priors.read import read_prior
from torchmis.reporting.monitor import Monitor
from torchmis.results.result import Result
from torchmis.results.storage import PathLike
from torchmis.running.function import UserFunction
from torchmis.running.memory import Budget
from torchmis.running.run import start_run
from torchmis.search.prior_draws import PRIOR_DRAWS, begin

_WITHIN_A_PSEUDO_PRIOR = 0.5  # of the usual reach, so that rays end about where its draws do
_KNOWN_DRAWS = 16  # by which a checkpoint knows the prior


def evidence(
    log_likelihood: Callable[[Any], Any] | Described,
    prior: Any = None,
    tolerance: float = 0.01,
    max_calls: int | None = None,
    seed: int | None = None,
    nan: str = "raise",
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    *,
    draws: Any = None,
    effort: float = 1.0,
    max_seconds: float | None = None,
    memory_budget: int | None = None,
    distributed: bool | None = None,
    log_dir: PathLike | None = None,
) -> Result:
    """Estimate the evidence Z = ∫ likelihood × prior, with nothing to tune.

    Args:
        log_likelihood: maps a batch of parameters to `[B]`, constants included. Wrap a NumPy
            function in `BlackBox`. Or a whole model from `from_pymc`, `from_numpyro` or
            `from_pyro`, with no `prior`.
        prior: a torch distribution, and then the likelihood gets a tensor `[B, ...]`; or a dict,
            and then it gets a dict of them. A dict may hold torch distributions, SciPy ones,
            constants, and functions from the entries before to a torch distribution. A list of
            scalar priors or a `UnitCube` gives the likelihood one array.
        tolerance: the standard error of log Z to reach.
        max_calls: the most points at which to evaluate the likelihood; five million by default.
        draws: posterior draws to start from, in any form that `evidence_from_draws` takes. They
            need not be exact, and other modes are still looked for.
        effort: scales the search for modes, and nothing else.
        max_seconds: the time after which to return what there is.

    The other arguments are those of `estimate`.

    >>> from torch.distributions import Normal
    >>> result = evidence(lambda x: -(x - 1) ** 2 / 2, Normal(0.0, 1.0), seed=0)
    >>> abs(result.log_z + 0.5966) < 4 * result.std_error, result.std_error < 0.01
    (True, True)
    """
    aims, account = Aims.checked(tolerance, effort), account_for(max_calls, max_seconds)
    described = describe(log_likelihood, prior)
    aims = aims._replace(reach=_WITHIN_A_PSEUDO_PRIOR if described.is_wide else 1.0)
    space = read_prior(described.prior, described.exact)
    given = None if draws is None or not space.dim else coordinates_of(draws, described, space)
    budget = Budget.of(memory_budget, space.device)
    cut, likelihood = described.cut, described.log_likelihood
    likelihood = likelihood if cut is None else cut.within(likelihood)
    function = UserFunction("log_likelihood", likelihood, nan, budget.chunk_size)

    options, monitor = (seed, checkpoint, progress, distributed), Monitor(log_dir, "evidence")
    with start_run(function, account, budget, *options, monitor=monitor) as run:
        if not space.dim:
            return monitor.finish(function.with_blobs(described.presented(point_null(run, space))))
        if cut is not None:
            with run.stream("the prior's mass"):
                mass = cut.log_mass(space, aims.tolerance)
            monitor.shift = -mass[0]
            aims = aims._replace(tolerance=aims.tolerance * math.sqrt(1 - ERROR_SHARE**2))

        def fingerprint(as_version_1: bool) -> Tensor:
            known = read_prior(described.prior, described.exact, repair=False)
            known = in_natural_coordinates(known) if as_version_1 else known
            with run.stream("settings"):
                return known.fingerprint(known.sample(_KNOWN_DRAWS))

        model = claimed_model(run, aims, space, "evidence", "prior", fingerprint)
        result = solve(model, PRIOR_DRAWS, partial(begin, model, described.starts(space), given))
        result = result if cut is None else cut.renormalised(result, *mass)
        return monitor.finish(function.with_blobs(described.presented(result)))
