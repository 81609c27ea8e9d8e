"""The entry point for a user who has a target and a proposal."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchmis.estimators.balance import BalanceHeuristic
from torchmis.estimators.base import Estimator, Task
from torchmis.estimators.probes import audit_by_probes
from torchmis.ops.checks import kind_of, whole_number
from torchmis.proposals.convert import ProposalLike, as_proposal
from torchmis.proposals.sobol_pool import require_sobol
from torchmis.reporting.monitor import Monitor
from torchmis.results.result import Result
from torchmis.results.storage import PathLike
from torchmis.results.summarise import summarise
from torchmis.running.account import Account
from torchmis.running.blocks import replicates_per_block, run_replicates
from torchmis.running.function import UserFunction
from torchmis.running.independence import TRIED_ROWS
from torchmis.running.law import law_of
from torchmis.running.memory import Budget
from torchmis.running.run import Run, start_run, without_autocast
from torchmis.running.shortfalls import shortfalls


def estimate(
    log_target: Callable[[Tensor], Tensor],
    proposal: ProposalLike,
    estimator: Estimator | None = None,
    num_samples: int = 500,
    replicates: int = 32,
    seed: int | None = None,
    nan: str = "raise",
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    *,
    sobol: bool = False,
    memory_budget: int | None = None,
    distributed: bool | None = None,
    compile: bool = False,
    log_dir: PathLike | None = None,
) -> Result:
    """Estimate Z = ∫ exp(log_target(x)) dx.

    Args:
        log_target: log π̃, from `x[B, *event_shape]` to `[B]`. `-inf` is a legal value.
        proposal: a `Mixture`, a `JointProposal`, a torch distribution or a module that returns one.
        estimator: `BalanceHeuristic()` by default.
        num_samples: N, the points in one estimate.
        replicates: R, the independent estimates that are averaged and give the error bar.
        seed: fixes the result. By default one is drawn, and recorded on the result.
        nan: `"raise"`, or `"zero"` to count NaN as zero density.
        checkpoint: a file that progress is saved to, and that the same call resumes from.
        progress: whether to show a bar. By default, only on a terminal.
        sobol: draw a Gaussian pool from scrambled Sobol points, one set a replicate. It lowers
            the error most in few dimensions, and when N is a power of two.
        memory_budget: bytes of working memory; 1 GiB by default, and up to 4 GiB on a GPU.
        distributed: whether to share the replicates among processes. By default, under `torchrun`.
        compile: give each move to `torch.compile`. That takes up to a minute the first time. If
            it fails, a warning says why.
        log_dir: a folder for TensorBoard events, which are written while the run goes on.

    >>> proposal = torch.distributions.Normal(0.0, 2.0)
    >>> result = estimate(lambda x: -x**2 / 2, proposal, seed=0)
    >>> abs(result.log_z - 0.9189) < 4 * result.std_error, result.reliable
    (True, True)
    """
    estimator = checked_estimator(estimator)
    num_samples = whole_number("num_samples", num_samples)
    replicates, given = whole_number("replicates", replicates), (proposal, estimator)
    with torch.inference_mode(False), torch.no_grad(), without_autocast():
        proposal = as_proposal(proposal)
    components = proposal.pool.components
    budget = Budget.of(memory_budget, components.device)
    budget.block_size(components, num_samples, replicates)  # refuses what cannot fit
    function = UserFunction("log_target", log_target, nan, budget.chunk_size)
    task = Task(function.on_replicates, proposal, num_samples, bool(sobol))
    if sobol:
        require_sobol(proposal)
        if getattr(estimator, "weighting", estimator).needs_independent_labels:
            raise ValueError(f"sobol=True stratifies the labels, which {estimator} cannot allow")

    options = (seed, checkpoint, progress, distributed, compile, Monitor(log_dir, "estimate"))
    with start_run(function, Account(), budget, *options) as run:
        block_size = replicates_per_block(run, task, estimator, replicates)
        sizes = {
            "replicates": replicates,
            "compile": run.compiles or None,  # as in files that do not have it
            "memory_budget": (block_size, run.budget.capacity(components)),
        }
        run.claim(
            lambda: _settings(run, task, estimator) | sizes | {"nan": nan},
            law_of(proposal, "proposal", "the proposal's labels"),
        )
        with run.pilot("plan"):
            plan = estimator.prepare(task)
        tried = min(max(2, num_samples), TRIED_ROWS)
        run.require_independent_rows(lambda: task.proposal.draw(1, tried).x[0])
        audit = partial(audit_by_probes, task, target=lambda x: function.leniently(x[0])[None])
        tally = run_replicates(run, "estimate", task, estimator, plan, replicates, audit)
        tally = tally._replace(usage=run.account.usage)
        result = summarise(tally, task, estimator, run.seed, run.budget.capacity(components))
        result = result.with_findings(shortfalls(result, log_target, *given))
        return run.monitor.finish(function.with_blobs(result))


def checked_estimator(estimator: Any) -> Estimator:
    """The estimator, or the default one."""
    if estimator is None:
        return BalanceHeuristic()
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"estimator must be an estimator such as BalanceHeuristic(), got {kind_of(estimator)}"
        )
    return estimator


def known_by(name: str, module: nn.Module) -> dict[str, Any]:
    """The settings by which a checkpoint knows a module."""
    parameters = [value.flatten().double().cpu() for value in module.state_dict().values()]
    return {
        name: " ".join(repr(module).split()),
        f"the {name}'s parameters": torch.cat(parameters) if sum(map(len, parameters)) else None,
    }


def _settings(run: Run, task: Task, estimator: Estimator) -> dict[str, Any]:
    """What a checkpoint must agree with. A proposal is known by its draws."""
    with run.stream("settings"):
        draws = task.proposal.draw(1, 256)
    return {
        "call": "estimate",
        "seed": run.seed,
        "num_samples": task.num_samples,
        **known_by("estimator", estimator),
        "proposal": draws.x.cpu(),
        "sobol": task.sobol or None,  # as in files that do not have it
        "the proposal's labels": draws.labels.cpu(),
    }
