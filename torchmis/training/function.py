"""The entry point for a user who trains a model through log Z, in a loop of their own."""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmis.estimators.base import Estimator, Task, Weighting
from torchmis.ops.checks import whole_number
from torchmis.ops.logspace import log_sum_exp
from torchmis.ops.seeding import derive_seed, fresh_seed, seeded
from torchmis.ops.watch import watching
from torchmis.proposals.convert import as_proposal
from torchmis.running.estimate import checked_estimator
from torchmis.running.function import UserFunction
from torchmis.running.run import without_autocast
from torchmis.training.gradients import apart_from, bound, by_fisher
from torchmis.training.rows import RowTargets

_checked = weakref.WeakSet[Estimator]()  # a loop need not test its transition at every step


def log_z(
    log_target: Callable[..., Tensor],
    proposal: Any,
    estimator: Estimator | None = None,
    num_samples: int = 500,
    seed: int | None = None,
    *,
    data: Any = None,
) -> Tensor:
    """One estimate of log Z in float64, with gradients. It has no error bar and no diagnostics.

    The parameters of `log_target` get the gradient of log Z. Those of the proposal and the
    estimator get that of E[log Ẑ], a lower bound that is tighter the better they are.

    Args:
        log_target: as for `estimate`. With `data` it maps B points and their B rows to `[B]`.
        proposal: as for `estimate`. With `data` it may also be a distribution whose batch starts
            with the rows, or an encoder: a function from the rows to such a distribution.
        data: as for `evidence_each`. The result then has one value for each row.

    The other arguments are those of `estimate`.

    >>> scale = torch.tensor(2.0, requires_grad=True)
    >>> start = torch.distributions.Normal(0.0, 3.0)
    >>> log_z(lambda x: -((x / scale) ** 2) / 2, start, num_samples=100_000, seed=0).backward()
    >>> round(float(scale.grad), 1)
    0.5
    """
    estimator, num_samples = checked_estimator(estimator), whole_number("num_samples", num_samples)
    seed = fresh_seed() if seed is None else whole_number("seed", seed, minimum=0)
    learning = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(learning), without_autocast():
        if data is None:
            target = UserFunction("log_target", log_target).on_replicates
            return _estimates(Task(target, as_proposal(proposal), num_samples), estimator, 1, seed)[
                0
            ]
        targets = RowTargets(log_target)
        task = targets.task(data, proposal, estimator, num_samples)
        return _estimates(task, estimator, targets.data.size, seed)


def _estimates(task: Task, estimator: Estimator, count: int, seed: int) -> Tensor:
    device, learning = task.proposal.pool.components.device, torch.is_grad_enabled()
    has_parameters = any(part.requires_grad for part in estimator.parameters())
    with seeded(derive_seed(seed, "start"), device), watching():
        draws = task.draw(1)
        is_tuned = has_parameters or draws.log_joint(draws.at(draws.x, draws.slots)).requires_grad
        if learning and has_parameters:
            estimator.start_learning(task)
    with seeded(derive_seed(seed, "plan"), device), watching():
        plan = estimator.prepare(dataclasses.replace(task, checks_move=estimator not in _checked))
    _checked.add(estimator)

    @torch.no_grad()
    def baseline() -> Tensor:
        return log_sum_exp(estimator(task, count, plan).log_weights)

    is_direct = isinstance(estimator, Weighting) and not estimator.untrainable
    with seeded(derive_seed(seed, "estimate"), device), watching():
        with torch.set_grad_enabled(
            learning and (is_direct or is_tuned) and not estimator.untrainable
        ):
            weighted = estimator(task, count, plan)
            values = bound(weighted, baseline)
        if is_direct or not learning:
            return values
        exact = by_fisher(task.target, weighted)
    return apart_from(values, exact) + exact
