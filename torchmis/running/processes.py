"""Sharing work among the processes that `torchrun` started."""

import atexit
import os
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist

Value = TypeVar("Value")


class _Failure(NamedTuple):
    error: Exception


class Processes(NamedTuple):
    """This process's place among those that make the same call."""

    rank: int = 0
    size: int = 1

    @classmethod
    def join(cls, distributed: bool | None, device: torch.device) -> "Processes":
        """By default, share the work exactly when `torchrun` started several processes."""
        if distributed is None:
            distributed = "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1
        if not distributed:
            return cls()
        if not dist.is_initialized():
            if device.type == "cuda":
                torch.cuda.set_device(device)
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
            atexit.register(_leave)
        return cls(dist.get_rank(), dist.get_world_size())

    def each(self, work: Callable[[], Value]) -> list[Value]:
        """Run `work` in every process, and give all of them every outcome, or the first error."""
        if self.size == 1:
            return [work()]
        outcomes: list[Any] = [None] * self.size
        try:
            outcome = work()
        except Exception as error:
            self._exchange(outcomes, _Failure(_sendable(error)))
            raise
        self._exchange(outcomes, outcome)
        for found in outcomes:
            if isinstance(found, _Failure):
                raise found.error
        return outcomes

    def first(self, work: Callable[[], Value]) -> Value:
        """Run `work` in the first process only, and give all of them its outcome."""
        outcome: Any = self.each(lambda: work() if self.rank == 0 else None)[0]
        return outcome

    def _exchange(self, outcomes: list[Any], outcome: Any) -> None:
        with torch.device("cpu"):
            dist.all_gather_object(outcomes, outcome)


def _sendable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another process failed with {type(error).__name__}: {error}")


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
