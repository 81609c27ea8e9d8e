"""The entry point for a user who already has posterior draws."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch

from torchmis.bayes.claim import claimed_model
from torchmis.bayes.routes import solve
from torchmis.bayes.stored import Start
from torchmis.frontends.draws.read import read_draws
from torchmis.model.limits import Aims, account_for
from torchmis.proposals.smoothing import kernels_around
from torchmis.reporting.monitor import Monitor
from torchmis.results.result import Result
from torchmis.results.storage import PathLike
from torchmis.running.blackbox import BlackBox
from torchmis.running.function import UserFunction
from torchmis.running.memory import Budget
from torchmis.running.run import start_run
from torchmis.search.given_draws import begin_at


def evidence_from_draws(
    log_target: Callable[[Any], Any],
    draws: Any,
    support: Any = None,
    tolerance: float = 0.01,
    seed: int | None = None,
    *,
    layout: str | None = None,
    variables: Sequence[str] | None = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    nan: str = "raise",
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    memory_budget: int | None = None,
    distributed: bool | None = None,
    log_dir: PathLike | None = None,
) -> Result:
    """Estimate the evidence from the output of Stan, PyMC, emcee or any other sampler.

    The draws only shape the pool, so they need be neither independent nor exact. A mode that they
    missed is missed here too.

    Args:
        log_target: log-likelihood plus log prior, constants included, as a density of the
            parameters as they stand in `draws`, with no Jacobian. Stan's `~` drops constants, so
            its `lp__` will not do.
        draws: `[S, d]` or `[chains, S, d]`, as a tensor or an array; a dict of such; ArviZ data; a
            data frame; the path of a Stan CSV file, or a list of them; or an emcee sampler or
            backend, of whose steps the first half is dropped.
        support: a `torch.distributions.constraints` object, or a dict of them. Real by default.
        layout: the leading dimensions of arrays: `"draw"`, `"chain,draw"` or `"draw,chain"`. By
            default a dict has chains only if its arrays all start `[few, many]`.
        variables: the names of the parameters, if `draws` holds other quantities too.

    The other arguments are those of `evidence`.

    >>> draws = torch.randn(2000, 2, generator=torch.Generator().manual_seed(0))
    >>> result = evidence_from_draws(lambda x: -x.square().sum(1) / 2, draws, seed=0)
    >>> abs(result.log_z - 1.8379) < 4 * result.std_error
    True
    """
    aims, account = Aims.checked(tolerance), account_for(max_calls, max_seconds)
    space, u, notes = read_draws(
        draws, support, isinstance(log_target, BlackBox), layout, variables
    )
    kernels = kernels_around(u)
    budget = Budget.of(memory_budget, space.device)
    function = UserFunction("log_target", log_target, nan, budget.chunk_size)

    options, monitor = (seed, checkpoint, progress, distributed), Monitor(log_dir, "evidence")
    with start_run(function, account, budget, *options, monitor=monitor) as run:
        known = torch.cat([u[:16], u.std(0)[None]])
        model = claimed_model(run, aims, space, "evidence_from_draws", "draws", lambda _: known)

        def begin() -> Start:
            try:
                return begin_at(model, u, kernels)
            except Exception as error:
                for note in notes:  # a target that was given the wrong shape fails at once
                    error.add_note(note)
                raise

        result = function.with_blobs(solve(model, "the draws", begin))
        return monitor.finish(dataclasses.replace(result, warnings=result.warnings + notes))
