"""A problem with an exact answer for every entry point, built on any device."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Beta, Categorical, Gamma, HalfCauchy, Independent, Normal, Uniform

import torchmis as tm
from torchmis.ops.seeding import seeded
from torchmis.problems import bayesian, discrete, learning, running_example


class Outcome(NamedTuple):
    """How far an estimate lies from the exact value."""

    error: float
    std_error: float
    reliable: bool

    @classmethod
    def of(cls, result: tm.Result, log_z: float, device: torch.device) -> "Outcome":
        """It also requires the samples to be on the device."""
        if result.log_weights.device.type != device.type:
            raise RuntimeError(f"the result is on {result.log_weights.device}, not on {device}")
        return cls(result.log_z - log_z, result.std_error, result.reliable)

    @property
    def is_right(self) -> bool:
        """Chance fails this once in 15,000 tries."""
        return self.reliable and abs(self.error) <= 4 * self.std_error


class Case(NamedTuple):
    """`run(device, **options)`, where the one option is `compile`, if it `compiles`."""

    run: Callable[..., Outcome]
    compiles: bool = False


def _on(device: torch.device, values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64).to(device)


def _paper(
    estimator: Callable[[], Any], device: torch.device, dtype: Any = torch.float64, **options: Any
) -> Outcome:
    pool = running_example.proposal(3000, dtype=dtype, device=device)
    result = tm.estimate(running_example.log_target, pool, estimator(), seed=0, **options)
    return Outcome.of(result, 0.0, device)


def _joint(estimator: Callable[[], Any], device: torch.device) -> Outcome:
    means = _on(device, [-0.3, 0.0, 0.3])
    pool = tm.Mixture(Categorical(means.exp()), Normal(means, 1.5)).joint()
    return Outcome.of(tm.estimate(running_example.log_target, pool, estimator(), seed=0), 0, device)


def _families(device: torch.device) -> Outcome:
    one = _on(device, 1.0)
    members = [Gamma(2 * one, one), Beta(2 * one, one), Normal(one, 3 * one)]
    pool = tm.Mixture(Categorical(one.expand(3)), members)
    estimator = tm.AnnealedSMC(schedule=4, move=tm.RandomWalk(2), move_labels=True)
    return Outcome.of(tm.estimate(running_example.log_target, pool, estimator, seed=0), 0, device)


def _annealed(kind: Any, move: Callable[[], Any], device: torch.device, **options: Any) -> Outcome:
    means = _on(device, torch.linspace(-0.5, 0.5, 16).view(8, 2))
    pool = tm.Mixture(Categorical(means[:, 0].exp()), Independent(Normal(means, 0.7), 1))
    estimator = kind(schedule=tm.AdaptiveSchedule(8), move=move())
    result = tm.estimate(learning.narrow_log_target, pool, estimator, 200, seed=0, **options)
    return Outcome.of(result, 0.0, device)


def _training(
    move: Callable[[], Any], size: int, learn: str, device: torch.device, **options: Any
) -> Outcome:
    from torchmis.training.trainer import local_trainer  # Lightning is slow to import

    pool = tm.LearnableMixture(
        _on(device, [[-0.5, 0.5], [0.5, 0.0]][:size]), 0.6, learn=("means", learn)
    )
    estimator = tm.ModifiedAIS(schedule=tm.LearnedSchedule(4), move=move())
    arguments = (learning.narrow_log_target, pool, estimator)
    module = tm.EstimationModule(*arguments, seed=0, validation_replicates=8, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        local_trainer(device, max_steps=10).fit(module)
    return Outcome.of(tm.estimate(*arguments, seed=0), 0.0, device)


def _own_move(device: torch.device, **options: Any) -> Outcome:
    machine = discrete.BoltzmannMachine(12, 4).requires_grad_(False).to(device)
    start = torch.distributions.Bernoulli(logits=machine.visible_bias)
    move = discrete.BlockGibbs(machine)
    result = tm.partition_function(machine, start, move=move, seed=0, **options)
    return Outcome.of(result, machine.log_z(), device)


def _gradient(device: torch.device, rows: int = 64) -> Outcome:
    """Of the log Z of a normal likelihood under a normal prior, by the datum."""
    seen, estimator = _on(device, [[1.0]] * rows).requires_grad_(), tm.AnnealedSMC(schedule=3)

    def log_joint(x: Tensor, y: Tensor) -> Tensor:
        return _near(x, y) + _near(x, 0 * x)

    tm.log_z(log_joint, Normal(seen / 3, 1), estimator, seed=0, data=seen).sum().backward()
    assert seen.grad is not None
    return Outcome(float(seen.grad.mean()) + 1 / 2, float(seen.grad.std()) / rows**0.5, True)


def _evidence(name: str, device: torch.device) -> Outcome:
    one = _on(device, 1.0)
    problem, prior = {
        "normal": (bayesian.gaussian, Normal(0 * one.expand(5), one)),
        "modes": (bayesian.egg_box, Uniform(0 * one.expand(2), 10 * math.pi * one)),
        "hierarchy": (
            bayesian.eight_schools,
            {
                "mu": Normal(0 * one, 5),
                "tau": HalfCauchy(5 * one),
                "z": Normal(0 * one.expand(8), 1),
            },
        ),
    }[name]
    log_likelihood, _, log_z = problem()
    return Outcome.of(tm.evidence(log_likelihood, prior, seed=0), log_z, device)


def _by_chains(device: torch.device, dim: int = 310) -> Outcome:
    """A logistic likelihood for each coordinate, after a reflection. By symmetry each gives 1/2."""
    prior = Normal(_on(device, [0.0] * dim), 1)

    def log_likelihood(x: Tensor) -> Tensor:
        return torch.nn.functional.logsigmoid(x - 2 * x.mean(1, keepdim=True)).sum(1)

    return Outcome.of(tm.evidence(log_likelihood, prior, 0.05, seed=0), -dim * math.log(2), device)


def _states(device: torch.device) -> Outcome:
    widths = _on(device, [1.0, 1.5, 2.0, 1.2])
    with seeded(0, device):
        x = (widths[:3, None] * torch.randn_like(widths[:3, None].expand(-1, 2000))).flatten()
    found = tm.mbar(lambda at: -((at[:, None] / widths) ** 2) / 2, [2000, 2000, 2000, 0], x)
    error = float(found.log_z[2]) - math.log(2)
    return Outcome(error, float(found.std_error[2]), bool(found.reliable.all()))


def _black_box(device: torch.device) -> Outcome:
    box = tm.BlackBox(lambda x: -((x - 1) ** 2).sum(1) / 2, vectorized=True)
    result = tm.evidence(box, Normal(_on(device, [0, 0, 0]), 1), seed=0)
    return Outcome.of(result, -3 * (0.25 + math.log(2) / 2), device)


def _ising(device: torch.device, **options: Any) -> Outcome:
    lattice, fair = discrete.Ising(4), torch.distributions.Bernoulli(_on(device, [[0.5] * 4] * 4))
    result = tm.partition_function(lattice, fair, 0.1, seed=0, **options)
    return Outcome.of(result, lattice.log_z(), device)


def _continuous(device: torch.device) -> Outcome:
    start = Normal(_on(device, [0, 0]), 0.5)
    result = tm.partition_function(learning.narrow_log_target, start, 0.1, seed=0)
    return Outcome.of(result, 0.0, device)


def _near(x: Tensor, seen: Tensor) -> Tensor:
    return bayesian.normal_log_density(x, seen, 0).sum(1)


def _each(dim: int, device: torch.device, **options: Any) -> Outcome:
    seen = _on(device, torch.linspace(-1, 1, 20 * dim).view(20, dim))
    prior = Normal(torch.zeros_like(seen[0]), 1)
    found = tm.evidence_each(_near, prior, seen, 0.1, seed=0, **options)
    errors = found.log_z - bayesian.normal_log_density(seen, 0, math.log(2) / 2).sum(1)
    std_error = float(found.std_error.norm()) / len(seen)
    return Outcome(float(errors.mean()), std_error, bool(found.reliable.all()))


CASES = {
    "balance": Case(partial(_paper, tm.BalanceHeuristic)),
    "float32": Case(partial(_paper, tm.BalanceHeuristic, dtype=torch.float32)),
    "sobol": Case(partial(_paper, tm.BalanceHeuristic, sobol=True)),
    "power": Case(partial(_paper, partial(tm.PowerHeuristic, counts="stratified"))),
    "cutoff": Case(partial(_paper, tm.CutoffHeuristic)),
    "rao-blackwell": Case(partial(_paper, tm.RaoBlackwell)),
    "surrogate": Case(partial(_paper, partial(tm.ModifiedAIS, schedule=3, surrogate=8))),
    "gf1": Case(partial(_joint, tm.GF1)),
    "gf2": Case(partial(_joint, tm.GF2)),
    "auxiliary": Case(partial(_joint, tm.AuxiliaryLabel)),
    "combined": Case(partial(_joint, tm.Combined)),
    "families": Case(_families),
    "mala": Case(partial(_annealed, tm.ModifiedAIS, tm.MALA), True),
    "hmc": Case(partial(_annealed, tm.AnnealedSMC, tm.HMC)),
    "standard": Case(partial(_annealed, tm.StandardAIS, partial(tm.CollapsedGibbs, 2))),
    "training": Case(partial(_training, partial(tm.MALA, 1, learn=True), 2, "logits"), True),
    "langevin": Case(partial(_training, partial(tm.Langevin, True), 1, "covariance"), True),
    "log_z": Case(_gradient),
    "evidence": Case(partial(_evidence, "normal")),
    "evidence-modes": Case(partial(_evidence, "modes")),
    "evidence-hierarchy": Case(partial(_evidence, "hierarchy")),
    "evidence-chains": Case(_by_chains),
    "evidence-black-box": Case(_black_box),
    "mbar": Case(_states),
    "partition-ising": Case(_ising, True),
    "partition-own-move": Case(_own_move, True),
    "partition-continuous": Case(_continuous),
    "each-rounds": Case(partial(_each, 2), True),
    "each-annealing": Case(partial(_each, 12), True),
}
