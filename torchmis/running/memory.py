"""Sharing a memory budget among blocks of replicates, tiles and kept samples."""

import math
from typing import NamedTuple

import torch

from torchmis.ops.checks import whole_number
from torchmis.proposals.components import Components

SMALLEST_CHUNK = 256  # points

_MIN_BUDGET = 2**20
_MIN_BLOCKS = 4  # so that there is something to share out and to checkpoint
_MAX_KEPT = 2**18
_BYTES_PER_REPLICATE = 400


class _Sizes(NamedTuple):
    """What suits a kind of device: a CPU wants its cache, and a GPU few launches."""

    num_bytes: int
    chunk: int  # the most points for the user's function
    least_block: int  # points, below which a run is not cut up
    largest_block: int  # and beyond which a block gains no speed
    rows: int  # of data in a block


_CPU = _Sizes(2**30, chunk=2**13, least_block=0, largest_block=2**16, rows=32)
_ACCELERATOR = _Sizes(2**32, chunk=2**20, least_block=2**22, largest_block=2**24, rows=4096)


class Budget(NamedTuple):
    """Bytes of working memory, and the device they are on."""

    num_bytes: int
    device: torch.device
    given: bool

    @classmethod
    def of(cls, memory_budget: int | None, device: torch.device) -> "Budget":
        """The user's budget, or the default, which leaves half of what a GPU has free."""
        if memory_budget is not None:
            return cls(whole_number("memory_budget", memory_budget, _MIN_BUDGET), device, True)
        num_bytes = _sizes(device).num_bytes
        # Halving, so that a seed's result seldom depends on what else is on the card.
        while device.type == "cuda" and num_bytes > max(_MIN_BUDGET, _available(device) // 2):
            num_bytes //= 2
        return cls(num_bytes, device, False)

    @property
    def tile_bytes(self) -> int:
        """The size of one tile of point-component pairs."""
        return self.num_bytes // 16

    @property
    def chunk_size(self) -> int:
        """The most points that the user's function gets at once."""
        return max(SMALLEST_CHUNK, min(_sizes(self.device).chunk, self.num_bytes // 2**15))

    def capacity(self, components: Components) -> int:
        """How many samples a result keeps. Merging holds about four times as many for a while."""
        point_bytes = 8 * (components.event_shape.numel() + 2)
        return max(256, min(_MAX_KEPT, self.num_bytes // 16 // point_bytes))

    def block_size(
        self, components: Components, num_samples: int, replicates: int, fewest_points: int = 0
    ) -> int:
        """How many replicates to run at once. It never depends on the number of processes."""
        numbers = 40 + 24 * components.event_shape.numel() + 4 * components.numbers_per_label
        replicate_bytes = 8 * numbers * num_samples
        if self.given and replicate_bytes > self.num_bytes:
            raise ValueError(
                f"one replicate of num_samples = {num_samples} needs about "
                f"{_gigabytes(replicate_bytes)} of memory, more than memory_budget = "
                f"{self.num_bytes} bytes. Use fewer samples and more replicates"
            )
        _require("num_samples", num_samples, replicate_bytes, self.device)
        _require("replicates", replicates, replicates * _BYTES_PER_REPLICATE, torch.device("cpu"))
        by_memory = self.num_bytes // 2 // replicate_bytes
        sizes = _sizes(self.device)
        by_speed, fewest = sizes.largest_block // num_samples, max(fewest_points, sizes.least_block)
        by_sharing = max(math.ceil(replicates / _MIN_BLOCKS), fewest // num_samples)
        return max(1, min(by_memory, by_speed, by_sharing, replicates))

    def rows_in_a_block(self, bytes_each: int) -> int:
        """How many rows of data to work on at once."""
        return max(1, min(self.num_bytes // bytes_each, _sizes(self.device).rows))


def halved(size: int, error: torch.OutOfMemoryError) -> int:
    """The size of block to try after this one did not fit on the device."""
    if size == 1:
        raise error
    return math.ceil(size / 2)


def _sizes(device: torch.device) -> _Sizes:
    return _CPU if device.type == "cpu" else _ACCELERATOR


def _available(device: torch.device) -> int:
    """What a GPU has free, with torch's cache, or all of the host's memory, which can swap."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    return psutil.virtual_memory().total


def _gigabytes(num_bytes: int) -> str:
    return f"{num_bytes / 1e9:.3g} GB"


def _require(name: str, value: int, num_bytes: int, device: torch.device) -> None:
    if num_bytes >= 2**28 and num_bytes > (present := _available(device)):
        raise ValueError(
            f"{name} = {value} needs about {_gigabytes(num_bytes)} of memory, but {device} has "
            f"{_gigabytes(present)} to give. Lower {name}"
        )
