"""Sharing work among the processes that `torchrun` started."""

import atexit
import datetime
import os
import pickle
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist

from torchmis.ops.shapes import moved

Value = TypeVar("Value")


class LostProcessError(RuntimeError):
    """Another process no longer answers."""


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
                _warn_of_shared_gpu(device)
                torch.cuda.set_device(device)
            # What is exchanged is on the CPU. NCCL is for Lightning, which may share the group.
            backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
            dist.init_process_group(backend, timeout=_timeout())
            atexit.register(_leave)
        return cls(dist.get_rank(), dist.get_world_size())

    def each(self, work: Callable[[], Value]) -> list[Value]:
        """Run `work` in every process, and give all of them every outcome, or the first error.

        Between processes, tensors arrive on the CPU. Otherwise each would open the sender's GPU.
        """
        if self.size == 1:
            return [work()]
        outcomes: list[Any] = [None] * self.size
        try:
            outcome = moved(work(), "cpu")
        except LostProcessError:
            raise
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
        try:
            with torch.device("cpu"):
                dist.all_gather_object(outcomes, outcome)
        except RuntimeError as error:
            raise LostProcessError(
                f"process {self.rank} lost touch with another, which has died or took longer than "
                f"TORCHMIS_TIMEOUT = {_timeout().total_seconds():g} s. Start the job again to "
                "resume from its checkpoint"
            ) from error


def _timeout() -> datetime.timedelta:
    text = os.environ.get("TORCHMIS_TIMEOUT", "1800")
    if not text.isdecimal() or not int(text):
        raise ValueError(f"TORCHMIS_TIMEOUT must be a whole number of seconds, got {text!r}")
    return datetime.timedelta(seconds=int(text))


def _warn_of_shared_gpu(device: torch.device) -> None:
    own = int(os.environ.get("LOCAL_RANK", 0))
    if device.index == 0 < own < torch.cuda.device_count():
        warnings.warn(
            f"local process {own} works on cuda:0, like the first. To give each a GPU, call "
            'torch.cuda.set_device(int(os.environ["LOCAL_RANK"])) before building the model',
            stacklevel=1,
        )


def _sendable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another process failed with {type(error).__name__}: {error}")


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
