"""The entry point for a user who has a target and a plain distribution to anneal from."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmis.annealing.base import checked_move
from torchmis.annealing.transition import Transition
from torchmis.ops.checks import positive_number
from torchmis.partition.continuous import is_a_prior
from torchmis.partition.forwards import Job
from torchmis.partition.inputs import checked_draws, checked_start
from torchmis.partition.method import solve
from torchmis.proposals.convert import ProposalLike
from torchmis.reporting.monitor import Monitor
from torchmis.results.result import Result
from torchmis.results.storage import PathLike
from torchmis.running.account import Account
from torchmis.running.estimate import known_by
from torchmis.running.function import UserFunction
from torchmis.running.independence import TRIED_ROWS
from torchmis.running.law import law_of
from torchmis.running.memory import Budget
from torchmis.running.run import start_run, without_autocast

_DEFAULT_MAX_CALLS, _FEWEST_CALLS = 20_000_000, 1000


def partition_function(
    log_target: Callable[[Tensor], Tensor],
    start: ProposalLike,
    tolerance: float = 0.05,
    *,
    move: Transition | None = None,
    target_draws: Any = None,
    max_calls: int | None = None,
    max_seconds: float | None = None,
    seed: int | None = None,
    nan: str = "raise",
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    memory_budget: int | None = None,
    distributed: bool | None = None,
    compile: bool = False,
    log_dir: PathLike | None = None,
) -> Result:
    """Estimate the sum or integral of exp(log_target(x)) by annealing, with nothing to tune.

    Args:
        log_target: from `x[B, *event_shape]` to `[B]`. `-inf` is a legal value.
        start: the distribution to anneal from: continuous, Bernoulli, categorical or one-hot, or
            a `Mixture` of those. Its support must hold the target's.
        tolerance: the standard error of log Z to reach.
        move: a `Transition` to anneal with, in place of the one that it would choose.
        target_draws: exact draws of the target, `[B, *event_shape]`, which give `Result.bounds`.
        max_calls: the most evaluations of `log_target`; 20 million by default.
        max_seconds: the time that the run is sized to keep within.
        seed: as for `estimate`, and so are the rest.

    >>> import math
    >>> coins = torch.distributions.Bernoulli(torch.full((20,), 0.5))
    >>> result = partition_function(lambda x: x.sum(1), coins, seed=0)
    >>> abs(result.log_z - 20 * math.log(1 + math.e)) < 4 * result.std_error, result.reliable
    (True, True)
    """
    tolerance, move = positive_number("tolerance", tolerance), checked_move(move)
    account = Account.of(max_calls, max_seconds, _FEWEST_CALLS, _DEFAULT_MAX_CALLS)
    with torch.inference_mode(False), torch.no_grad(), without_autocast():
        pool = checked_start(start)
    budget = Budget.of(memory_budget, pool.pool.components.device)
    function = UserFunction("log_target", log_target, nan, budget.chunk_size)
    options = (seed, checkpoint, progress, distributed, compile, Monitor(log_dir, "partition"))
    with start_run(function, account, budget, *options) as run:
        with run.pilot("settings"):
            draws = None if target_draws is None else checked_draws(target_draws, pool, function)
        with run.stream("settings"):
            settings: dict[str, Any] = {"call": "partition_function", "seed": run.seed, "nan": nan}
            settings |= {"start": pool.sample((64,)).cpu(), "memory_budget": budget.num_bytes}
            # The pilots follow from these, and a stored replicate from the pilots.
            settings |= {
                "tolerance": tolerance,
                "max_calls": account.max_calls,
                "compile": compile or None,
            }
            settings |= {} if move is None else known_by("move", move)
        run.claim(lambda: settings, law_of(pool, "start"))
        run.require_independent_rows(lambda: pool.sample((TRIED_ROWS,)))
        prior = start if isinstance(start, Distribution) else pool
        result = solve(Job(run, pool, tolerance, draws, prior if is_a_prior(prior) else None, move))
        findings, usage = account.shortfall(result.std_error, tolerance), account.usage
        result = result.with_findings(findings, num_calls=usage.calls, num_nan=usage.nans)
        return run.monitor.finish(function.with_blobs(result))
