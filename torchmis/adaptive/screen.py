"""Screening a pool's draws by an emulator, so that only the promising ones cost a call.

Many free draws are resampled by their guessed weights, and those that pass get their true ones. A
wrong guess costs efficiency and adds no bias. Some pass whatever the guess, which bounds that cost.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.adaptive.emulator import Emulator

TRUSTS = (0.5, 0.9)
"""Powers of the guessed weights, among which a trial chooses."""

_LEAST_RATE = 0.05  # of passing
UNCHOSEN = 0.15  # the share of the calls that is spent as if there were no screen


class Screen(NamedTuple):
    """It turns the pool's density q into q·a, where a has a mean near 1."""

    emulator: Emulator
    trust: float
    log_cap: float = math.inf  # on the guessed weights, and their unit
    rate: float = 1.0  # their mean under the pool

    def guess(self, x: Tensor, log_prior: Tensor, log_pool: Tensor) -> Tensor:
        """The log-weights that it goes by."""
        log_weights = self.trust * (log_prior + self.emulator(x) - log_pool)
        return log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)

    def log_factors(self, guesses: Tensor) -> Tensor:
        """log a."""
        chosen = (guesses - self.log_cap).clamp(max=0).exp() / self.rate
        return (UNCHOSEN + (1 - UNCHOSEN) * chosen).log()

    def fitted(self, guesses: Tensor) -> "Screen | None":
        """With the highest cap at which enough of these draws of the pool pass, if any does."""
        if (guesses > -math.inf).double().mean() <= _LEAST_RATE:
            return None
        caps = guesses.sort(descending=True).values
        lower = caps.flip(0).logcumsumexp(0).flip(0)  # the sum from each one down
        rates = (torch.arange(len(caps), device=caps.device) + (lower - caps).exp()) / len(caps)
        first = (rates >= _LEAST_RATE).byte().argmax()
        return self._replace(log_cap=float(caps[first]), rate=float(rates[first]))
