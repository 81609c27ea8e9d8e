"""One target for each row of some data, as the replicates of one task."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent

from torchmis.each.data import POINT, ROW, Data, with_rows
from torchmis.estimators.base import Estimator, Task
from torchmis.estimators.counts import CountedWeighting
from torchmis.estimators.importance import ImportanceSampling
from torchmis.proposals.batched import placement
from torchmis.proposals.convert import as_proposal
from torchmis.proposals.draws import Draws
from torchmis.proposals.mixture import Mixture
from torchmis.running.function import UserFunction


def takes(fn: Any, count: int) -> bool:
    """Whether it can be called with so many arguments, as far as its signature says."""
    try:
        inspect.signature(fn.forward if isinstance(fn, nn.Module) else fn).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has none
        return True
    return True


@dataclass(frozen=True)
class _OwnComponents(Task):
    """Replicate g draws from component g alone."""

    def draw(self, replicates: int, labels: Tensor | None = None) -> Draws:
        pool = self.proposal.pool
        own = torch.arange(replicates, device=pool.components.device) % pool.components.size
        return Draws.of(pool, own[:, None].repeat(1, self.num_samples))


class RowTargets:
    """`log_target(x, rows)`, in which replicate g has row g. Further replicates start again."""

    def __init__(self, log_target: Callable[[Tensor, Any], Tensor]) -> None:
        if not takes(log_target, 2):
            raise TypeError("with data, log_target must take two arguments: points, and their rows")
        self.log_target, self.function = log_target, UserFunction("log_target", self._unpacked)
        self.data: Data

    def task(self, data: Any, proposal: Any, estimator: Estimator, num_samples: int) -> Task:
        """For these rows. It is good until the next one is made."""
        self.data = Data.of(data, None)
        if callable(proposal) and takes(proposal, 1):
            proposal = proposal(self.data.rows(slice(None)))
        elif isinstance(proposal, nn.Module) and not isinstance(proposal, Distribution):
            proposal = proposal()
        if isinstance(proposal, Distribution) and proposal.batch_shape[:1] == (self.data.size,):
            task: Task = _OwnComponents(self._target, _pool_of(proposal, estimator), num_samples)
        else:
            task = Task(self._target, as_proposal(proposal), num_samples)
        device = task.proposal.pool.components.device
        self.data = self.data._replace(columns=[part.to(device) for part in self.data.columns])
        return task

    def _target(self, x: Tensor) -> Tensor:
        rows = torch.arange(len(x), device=x.device) % self.data.size
        rows = rows[:, None].expand(x.shape[:2]).flatten()
        return self.function.on_replicates(x, lambda flat: with_rows(flat, rows))

    def _unpacked(self, batch: dict[str, Tensor]) -> Tensor:
        return self.log_target(batch[POINT], self.data.rows(batch[ROW]))


def _pool_of(each: Distribution, estimator: Estimator) -> Mixture:
    weighting = getattr(estimator, "weighting", estimator)
    if not isinstance(weighting, CountedWeighting | ImportanceSampling):
        raise ValueError(
            f"{type(weighting).__name__} weighs against a whole pool, but each row has a proposal "
            "of its own. Use BalanceHeuristic()"
        )
    logits = torch.zeros(each.batch_shape[0], device=placement(each, "proposal")[1])
    each = Independent(each, len(each.batch_shape) - 1, False) if each.batch_shape[1:] else each
    return Mixture(Categorical(logits=logits, validate_args=False), each)
