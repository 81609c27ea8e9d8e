"""Markov moves whose steps are shaped by the component of a Gaussian mixture that they are in.

A chain draws its component from the responsibilities r(k | x), and then moves under π(x) r(k | x).
That leaves π as it is, while modes and necks of very different sizes each get their own steps.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchmis.annealing.metric import Metric
from torchmis.annealing.moves import metropolis, velocity_verlet
from torchmis.densities.gaussians import Gaussians, log_total
from torchmis.model.model import Model, Points
from torchmis.ops.counting import invert_cumulative
from torchmis.ops.shapes import choose

# For Hamiltonian moves and for a random walk: the best share to accept, and a step that is near it.
_ACCEPTANCE, _FIRST_STEP = {True: 0.65, False: 0.25}, {True: 0.6, False: 1.5}
_LEAPFROG_STEPS, _FEWEST_STEPS = 2.5, 4  # of a sweep in one dimension, for each of the two
_JITTER = 0.5  # the deviation of the log of a step's size, so that some always suit

Test = Callable[[Points], Tensor]


class Chains(NamedTuple):
    """The states of a batch of chains."""

    points: Points
    grad: Tensor  # [B, d]; 0 without gradients
    step_size: float


class _State(NamedTuple):
    """Each chain as a batch of one, so that it can have a basis of its own."""

    x: Tensor  # [B, 1, d]
    grad: Tensor
    points: Points

    @classmethod
    def of(cls, points: Points, grad: Tensor) -> "_State":
        return cls(points.x[:, None], grad[:, None], points)


def sweep_cost(model: Model) -> int:
    """The calls for a chain to travel about one deviation of its component."""
    leaps = math.ceil(_LEAPFROG_STEPS * model.dim ** (1 / 4))
    return leaps if model.traits.differentiable else max(_FEWEST_STEPS, model.dim)


def most_chains(model: Model, fit: Gaussians) -> int:
    """That memory allows. Under a mixture each holds a basis of its own."""
    return model.capacity(model.dim if fit.size == 1 else model.dim**2)


def wander(
    model: Model, fit: Gaussians, start: Points, allowed: Test | None = None
) -> Iterator[Chains]:
    """The chains after each sweep, for as long as they are asked.

    They keep to the points that are `allowed`.
    """
    smooth, cost = model.traits.differentiable, sweep_cost(model)
    grad = model.evaluate_with_gradient(start.x)[1] if smooth else torch.zeros_like(start.x)
    chains = Chains(start, grad, _FIRST_STEP[smooth] / cost**0.5)
    while True:
        for _ in range(1 if smooth else cost):
            chains = _move(model, fit, chains, allowed)
        yield chains


def _move(model: Model, fit: Gaussians, chains: Chains, allowed: Test | None) -> Chains:
    old, smooth = chains.points, model.traits.differentiable
    responsibilities = _log_responsibilities(fit, old.x)
    labels = invert_cumulative(responsibilities.exp().cumsum(1), torch.rand_like(old.x[:, :1]))
    steps = chains.step_size * (_JITTER * torch.randn_like(old.x[:, :1])).exp()
    basis = fit.factors[0] if fit.size == 1 else fit.factors[labels[:, 0]]
    metric, start = Metric(steps[..., None], constraints.real, basis), _State.of(*chains[:2])
    if smooth:
        end, lost = velocity_verlet(
            start, partial(_visit, model), lambda at: at.grad, metric, sweep_cost(model)
        )
        new, grad, log_ratio = end.points, end.grad[:, 0], lost.sum((1, 2))
    else:
        x = metric.step(start.x, metric.noise_like(start.x))[:, 0]
        new, grad = model.evaluate(model.wrap(x)), chains.grad
        log_ratio = torch.zeros_like(new.log_prior)
    log_ratio += new.log_density() - old.log_density()
    rate = float(log_ratio.clamp(max=0).exp().nan_to_num(0).mean())
    log_ratio += (_log_responsibilities(fit, new.x) - responsibilities).gather(1, labels)[:, 0]
    accepted, _ = metropolis(log_ratio)
    if allowed is not None:
        accepted &= allowed(new)
    return Chains(
        choose(accepted, new, old),
        torch.where(accepted[:, None], grad, chains.grad),
        chains.step_size * math.exp(rate - _ACCEPTANCE[smooth]),
    )


def _visit(model: Model, x: Tensor) -> _State:
    return _State.of(*model.evaluate_with_gradient(model.wrap(x[:, 0])))


def _log_responsibilities(fit: Gaussians, x: Tensor) -> Tensor:
    """`[B, K]`, under the heavy tails, which overlap and so let chains cross between components."""
    if len(fit.means) == 1:
        return torch.zeros_like(x[:, :1])
    terms = fit.log_densities(x) + fit.log_mass[:, None]
    # Distances overflow on an improper target.
    return (terms - log_total(terms)).nan_to_num(0, neginf=-math.inf).mT.contiguous()
