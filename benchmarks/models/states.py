"""Gaussian states with known constants, and correlated draws of them."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import signal
from torch import Tensor


def autoregressive(chains: int, length: int, correlation: float, seed: int) -> Tensor:
    """`[chains, length]`, each standard normal from its first draw on."""
    noise = np.random.default_rng(seed).standard_normal((chains, length))
    noise[:, 1:] *= (1 - correlation**2) ** 0.5
    return torch.from_numpy(signal.lfilter([1], [1, -correlation], noise))


class Oscillators(NamedTuple):
    centres: Tensor
    widths: Tensor
    offsets: Tensor

    @classmethod
    def along_a_line(cls, count: int) -> "Oscillators":
        places = torch.arange(count, dtype=torch.float64)
        return cls(places, 1 + places.sin() / 4, 2 * places.cos())

    @property
    def log_z(self) -> Tensor:
        return (own := self.offsets + self.widths.log()) - own[0]

    def __call__(self, x: Tensor) -> Tensor:
        return self.offsets - ((x[:, None] - self.centres) / self.widths).square() / 2

    def draw(self, counts: list[int], correlation: float, seed: int) -> Tensor:
        noise = autoregressive(len(counts), max(counts), correlation, seed)
        x = self.centres[:, None] + self.widths[:, None] * noise
        return x[torch.arange(max(counts)) < torch.tensor(counts)[:, None]]
