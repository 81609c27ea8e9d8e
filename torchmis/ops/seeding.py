"""Random streams that are fixed by a seed and leave the caller's own state alone."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


def fresh_seed() -> int:
    """A seed drawn from torch's global generator."""
    return int(torch.randint(2**31, (), device="cpu"))


def derive_seed(seed: int, stream: str, index: int = 0) -> int:
    """The seed of one piece of a named stream."""
    digest = hashlib.blake2b(f"{seed}/{stream}".encode(), digest_size=4).digest()
    # CPU generators read 32 bits. Counting up, unlike hashing, never repeats within a stream.
    return (int.from_bytes(digest, "little") + index) % 2**32


@contextmanager
def forked_rng(device: torch.device) -> Iterator[None]:
    """Restore NumPy's generator, and torch's for the CPU and for `device`, afterwards."""
    on_cpu = device.type == "cpu"
    numpy_state: Any = np.random.get_state(legacy=False)
    if numpy_state["bit_generator"] == "MT19937":  # NumPy reads a list twenty times faster
        numpy_state["state"]["key"] = numpy_state["state"]["key"].tolist()
    with torch.random.fork_rng([] if on_cpu else [device], device_type=device.type):
        try:
            yield
        finally:
            np.random.set_state(numpy_state)


@contextmanager
def seeded(seed: int, device: torch.device, independent: bool = True) -> Iterator[None]:
    """Seed torch and NumPy, whose global state users' samplers may draw on, for a while.

    Both are Mersenne Twisters, so unless they are made `independent` they give the same bits.
    """
    with forked_rng(device):
        torch.default_generator.manual_seed(seed)
        if device.type != "cpu":
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        np.random.seed([seed % 2**32, 1] if independent else seed)
        yield
