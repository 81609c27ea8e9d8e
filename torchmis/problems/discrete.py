"""Targets on bits, each with its exact log Z."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Distribution, Independent
from torch.nn.functional import softplus

from torchmis.annealing.transition import Density, Transition
from torchmis.ops.checks import positive_number, whole_number

CRITICAL_COUPLING = math.log(1 + math.sqrt(2)) / 2
_MOST_HIDDEN, _HIDDEN_AT_ONCE = 24, 4096  # units whose states can be listed, and states


def coins(rows: int, columns: int | None = None) -> Distribution:
    """Fair bits, as a vector or a lattice."""
    shape = (rows,) if columns is None else (rows, columns)
    return Independent(Bernoulli(torch.full(shape, 0.5)), len(shape))


class Ising(nn.Module):
    """The periodic square lattice, with spins 2x - 1 and this `coupling` over the temperature.

    >>> round(Ising(4).log_z(), 4)
    15.5219
    """

    def __init__(self, side: int = 16, coupling: float = CRITICAL_COUPLING) -> None:
        super().__init__()
        self.side, self.coupling = (
            whole_number("side", side, 2),
            positive_number("coupling", coupling),
        )

    def forward(self, x: Tensor) -> Tensor:
        """`x[B, side, side] -> [B]`."""
        spins = 2 * x - 1
        return self.coupling * (spins * (spins.roll(1, 1) + spins.roll(1, 2))).sum((1, 2))

    def log_z(self) -> float:
        """From the eigenvalues of the transfer matrix (Kaufman 1949)."""
        side, twice = self.side, 2 * self.coupling
        angles = np.pi * np.arange(1, 2 * side) / side
        rates = np.arccosh(np.cosh(twice) / np.tanh(twice) - np.cos(angles))
        halves = side / 2 * np.array([twice + math.log(math.tanh(self.coupling)), *rates])
        # Each cosh and sinh is taken over its larger exponential, so that nothing overflows.
        rest, peaks = np.exp(-2 * abs(halves)), abs(halves).reshape(side, 2).sum(0)
        products = [
            np.prod(part.reshape(side, 2), 0) for part in (1 + rest, np.sign(halves) * (1 - rest))
        ]
        total = np.exp(peaks - peaks.max()) @ np.add(*products) / 2
        return float(side**2 / 2 * math.log(2 * math.sinh(twice)) + peaks.max() + math.log(total))


class BoltzmannMachine(nn.Module):
    """A restricted one, as a density of its visible bits. `seed` draws its weights."""

    def __init__(
        self, visible: int = 64, hidden: int = 12, scale: float = 0.3, seed: int = 0
    ) -> None:
        super().__init__()
        shape = whole_number("visible", visible), whole_number("hidden", hidden)
        random = torch.Generator().manual_seed(seed)
        weights = scale * torch.randn(shape, generator=random, device="cpu")
        self.weights = nn.Parameter(weights.to(torch.get_default_device()))
        self.visible_bias = nn.Parameter(torch.zeros(visible))
        self.hidden_bias = nn.Parameter(torch.zeros(hidden))

    def forward(self, x: Tensor) -> Tensor:
        """`x[B, visible] -> [B]`, with the hidden units summed out."""
        return x @ self.visible_bias + softplus(x @ self.weights + self.hidden_bias).sum(1)

    @torch.no_grad()
    def gibbs(self, x: Tensor) -> Tensor:
        """One sweep: the hidden units given `x`, and then the visible ones given those."""
        hidden = torch.bernoulli((x @ self.weights + self.hidden_bias).sigmoid())
        return torch.bernoulli((hidden @ self.weights.mT + self.visible_bias).sigmoid())

    def log_z(self) -> float:
        """By a sum over all states of the hidden units."""
        return float(self._hidden_log_masses().logsumexp(0))

    @torch.no_grad()
    def exact_draws(self, size: int) -> Tensor:
        """`[size, visible]`, through the same sum."""
        hidden = self._states(self._hidden_log_masses().softmax(0).multinomial(size, True))
        return torch.bernoulli((hidden @ self.weights.mT + self.visible_bias).sigmoid())

    def _states(self, numbers: Tensor) -> Tensor:
        places = torch.arange(len(self.hidden_bias), device=numbers.device)
        return (numbers[:, None] >> places & 1).to(self.weights)

    @torch.no_grad()
    def _hidden_log_masses(self) -> Tensor:
        if (count := len(self.hidden_bias)) > _MOST_HIDDEN:
            raise ValueError(f"the states of {count} hidden units are too many to list")
        parts = []
        for numbers in torch.arange(2**count, device=self.weights.device).split(_HIDDEN_AT_ONCE):
            hidden = self._states(numbers)
            fields = (hidden @ self.weights.mT + self.visible_bias).double()
            parts.append(hidden.double() @ self.hidden_bias.double() + softplus(fields).sum(1))
        return torch.cat(parts)


class BlockGibbs(Transition):
    """A sweep of the machine with its fields scaled by β (Salakhutdinov and Murray 2008).

    It is reversible for that machine, not for the density that it is given, so it has a weight.
    """

    def __init__(self, machine: BoltzmannMachine) -> None:
        super().__init__()
        self.machine = machine

    def forward(self, x: Tensor, density: Density) -> tuple[Tensor, Tensor]:
        machine, beta = self.machine, density.beta
        fields = beta * (x @ machine.weights + machine.hidden_bias)
        hidden = (torch.rand_like(fields) < fields.sigmoid()).to(x)
        chances = (beta * hidden @ machine.weights.mT + machine.visible_bias).sigmoid()
        new = (torch.rand_like(x) < chances).to(x)
        after = beta * (new @ machine.weights + machine.hidden_bias)
        return new, (x - new) @ machine.visible_bias + (softplus(fields) - softplus(after)).sum(1)
