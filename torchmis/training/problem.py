"""What a training step and a validation work on: one target, or a target for each row of data."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchmis.estimators.base import Estimator, Task
from torchmis.ops.compiling import Compiler
from torchmis.ops.logspace import effective_size, log_sum_exp
from torchmis.ops.seeding import derive_seed, seeded
from torchmis.ops.shapes import moved
from torchmis.ops.watch import watching
from torchmis.proposals.convert import as_proposal
from torchmis.running.function import UserFunction
from torchmis.running.run import without_autocast
from torchmis.training.rows import RowTargets, takes


class Problem:
    """It holds the user's objects, but unlike a module does not own them."""

    def __init__(
        self,
        log_target: Callable[..., Tensor],
        proposal: Any,
        estimator: Estimator,
        size: int,
        seed: int,
        compiler: Compiler,
    ) -> None:
        self.log_target, self.proposal, self.estimator = log_target, proposal, estimator
        self.seed, self.compiler, self.calls = seed, compiler, 0
        self.function, self.num_samples = UserFunction("log_target", log_target), size
        self.rows: RowTargets | None = None
        if not takes(log_target, 1):
            self.take_rows()

    def seed_of(self, name: str, index: int = 0) -> int:
        """Of a random stream that a resumed fit can repeat."""
        return derive_seed(self.seed, name, index)

    @contextlib.contextmanager
    def stream(self, name: str, index: int = 0) -> Iterator[None]:
        """Inside, draws come from that stream."""
        with (
            without_autocast(),
            seeded(self.seed_of(name, index), self.device),
            watching(),
            self.compiler.active(),
        ):
            yield

    def take_rows(self) -> None:
        """From now on, every batch is of data."""
        if self.rows is None:
            self.rows = RowTargets(self.log_target)
            self.function = self.rows.function

    @property
    def device(self) -> torch.device:
        """Of the draws."""
        if self.rows is not None and callable(self.proposal) and takes(self.proposal, 1):
            owners = (self.proposal, self.estimator)
            parts = (one for own in owners for one in getattr(own, "parameters", tuple)())
            return next((part.device for part in parts), torch.get_default_device())
        with torch.no_grad():
            return as_proposal(self.proposal).pool.components.device

    def task(self, batch: Any = None) -> Task:
        """At the present parameters."""
        if self.rows is None:
            return Task(self.function.on_replicates, as_proposal(self.proposal), self.num_samples)
        # A loader gives a list where its data set gives tuples.
        data = moved(tuple(batch) if isinstance(batch, list) else batch, self.device)
        return self.rows.task(data, self.proposal, self.estimator, self.num_samples)

    def mean_statistics(self, batches: Iterable[Any], fewest: int) -> dict[str, float]:
        """Over the rows of these batches, each as often as makes so many estimates in all."""
        assert self.rows is not None
        batches, plan, parts = list(batches), None, []
        for batch in batches:
            task = self.task(batch)
            plan = self.estimator.prepare(task) if plan is None else plan
            size = self.rows.data.size
            count = size * math.ceil(fewest / size / len(batches))
            parts.append(self.estimator(task, count, plan).log_weights)
        log_weights = torch.cat(parts)
        return {
            "val/mean_log_z": float(log_sum_exp(log_weights).mean()),
            "val/ess": float(effective_size(log_weights).mean()),
        }
