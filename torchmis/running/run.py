"""The surroundings of one call: its function, seed, limits, processes and checkpoint."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from torchmis.ops.checks import whole_number
from torchmis.ops.compiling import Compiler
from torchmis.ops.seeding import derive_seed, fresh_seed, seeded
from torchmis.ops.shapes import Batch, moved
from torchmis.ops.tiles import tile_memory
from torchmis.ops.watch import watching
from torchmis.reporting.monitor import Monitor
from torchmis.results.storage import PathLike
from torchmis.results.tally import Usage
from torchmis.running.account import Account
from torchmis.running.checkpoint import Checkpoint
from torchmis.running.function import UserFunction
from torchmis.running.law import Law
from torchmis.running.memory import Budget
from torchmis.running.processes import Processes
from torchmis.running.progress import Progress

Value = TypeVar("Value")


@dataclass(frozen=True)
class Run:
    """What every stage of a call shares."""

    function: UserFunction
    account: Account
    seed: int
    budget: Budget
    processes: Processes
    checkpoint: Checkpoint
    progress: Progress
    monitor: Monitor
    compiles: bool = False  # as was asked, whether or not it works

    @contextlib.contextmanager
    def stream(self, name: str, index: int = 0) -> Iterator[None]:
        """Random numbers that depend on nothing but the seed, the name and the index."""
        # Checkpoints know a proposal by its draws on this one stream, which so must never change.
        seed, independent = derive_seed(self.seed, name, index), name != "settings"
        with seeded(seed, self.budget.device, independent), watching():
            yield

    @contextlib.contextmanager
    def pilot(self, name: str) -> Iterator[None]:
        """A `stream` for work that every process does alike, whose calls are then counted."""
        with self.stream(name):
            yield
        self.account.add(self.function.take_usage())

    def remembered(self, name: str, work: Callable[[], Value]) -> Value:
        """A `pilot` whose outcome, in plain containers and tensors, the checkpoint keeps."""
        if (stored := self.checkpoint.restore(name)) is not None:
            self.account.add(Usage(*stored["usage"]), timed=False)
            return moved(stored["outcome"], self.budget.device)
        with self.stream(name):
            outcome = work()
        self.account.add(usage := self.function.take_usage())
        self.checkpoint.record(
            name, lambda: {"outcome": moved(outcome, "cpu"), "usage": tuple(usage)}
        )
        return outcome

    def claim(self, settings: Callable[[], dict[str, Any]], law: Law | None) -> None:
        """See `Checkpoint.claim`. The limit on time counts from here."""
        self.checkpoint.claim(settings, self.function, self.budget.device, law)
        self.account.start_clock()

    def require_independent_rows(self, draw: Callable[[], Batch]) -> None:
        """At a few drawn points, unless an earlier release has already done some of the work."""
        name, stored = "rows of a batch", self.checkpoint.stored
        if not stored or "lasting" in stored:
            self.remembered(name, lambda: self.function.require_independent_rows(draw()))

    def allowance(self) -> int:
        """The calls that the limits leave, by the first process's clock."""
        return self.processes.first(self.account.allowance)


@contextlib.contextmanager
def without_autocast() -> Iterator[None]:
    """Half precision would ruin the weights."""
    with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
        yield


@contextlib.contextmanager
def start_run(
    function: UserFunction,
    account: Account,
    budget: Budget,
    seed: int | None,
    checkpoint: PathLike | None,
    progress: bool | None,
    distributed: bool | None,
    compile: bool | Compiler = False,
    monitor: Monitor | None = None,
) -> Iterator[Run]:
    """Set a call up, and save its progress however it ends."""
    compiler = compile if isinstance(compile, Compiler) else Compiler(compile)
    if seed is not None:
        seed = whole_number("seed", seed, minimum=0)
    processes = Processes.join(distributed, budget.device)
    if not budget.given:  # it follows the free memory, and blocks must be alike in all processes
        budget = budget._replace(num_bytes=min(processes.each(lambda: budget.num_bytes)))
    saved = Checkpoint(checkpoint, processes)
    bar, monitor = Progress(progress, processes.rank), monitor or Monitor()
    with (
        saved.held(),
        torch.inference_mode(False),
        torch.no_grad(),
        without_autocast(),
        tile_memory(budget.tile_bytes),
        compiler.active(),
        contextlib.closing(bar),
        contextlib.closing(monitor),
        function.in_a_run(),
    ):
        processes.first(lambda: monitor.open(resumes=bool(saved.stored)))
        seed = _shared_seed(seed, saved)
        try:
            surroundings = (budget, processes, saved, bar, monitor, compiler.was_asked)
            yield Run(function, account, seed, *surroundings)
        except BaseException as error:
            # The error in hand matters more than a failure to save.
            with contextlib.suppress(OSError):
                saved.write()
            if isinstance(error, torch.OutOfMemoryError):
                raise torch.OutOfMemoryError(
                    f"{budget.device} ran out of memory with memory_budget = {budget.num_bytes} "
                    "bytes. Lower it, which also gives your function smaller batches, or free some "
                    "memory there. A checkpoint resumes with any budget, and on a CPU too"
                ) from error
            raise
        if checkpoint is not None:
            processes.first(saved.write)


def _shared_seed(seed: int | None, saved: Checkpoint) -> int:
    if seed is None:
        return (
            saved.stored["settings"]["seed"] if saved.stored else saved.processes.first(fresh_seed)
        )
    if len(set(seeds := saved.processes.each(lambda: seed))) > 1:
        raise ValueError(
            f"seed must be the same in every process, got {seeds}. For separate runs in each, "
            "pass distributed=False"
        )
    return seed
