"""Underdamped Langevin steps with no Metropolis test (Geffner and Domke 2021; Zhang et al. 2021).

A leapfrog step is a shear, and a scaling of the momentum has a known determinant, even one that
depends on the position. So the weight is exact for any parameters, and smooth in them.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softsign

from torchmis.annealing.chain import Chain
from torchmis.annealing.metric import Metric
from torchmis.annealing.moves import MALA, Move, Step, between_knots, evenly
from torchmis.annealing.path import Path
from torchmis.annealing.transition import Density
from torchmis.estimators.base import Task
from torchmis.ops.gradients import finite_or_zero
from torchmis.ops.shapes import choose, flatten_from
from torchmis.proposals.draws import Draws
from torchmis.proposals.gaussian import GaussianComponents

_KNOTS, _WIDTH = 16, 64  # along the path, and of the network's two layers
_BOUND = 6.0  # on a kick and on a speed, in each coordinate, where a momentum has deviation 1
_DIVERGENT = 3.0  # an error in the energy, beyond which weights would have a heavy tail
_CAUTION = 0.7  # times the step that suits MALA, whose test would undo the worst errors
_FIRST_DAMPING = -1.5  # the logit of the fresh noise's share
_MOST_DAMPING = 8.0  # beyond which the gradient of the rest would overflow
_REACH = 4.0  # of the network's inputs, and of the log of its factor on the force
_SCALING_RATE = 0.3  # of the network's output, since it counts in the weight at once
_STEP_UNITS = {"steps": 0.5, "masses": 0.2, "dampings": 1.0}
_OTHER_UNIT = 0.1


class _Frame(NamedTuple):
    """The coordinates in which a particle's own component is a standard normal, if it is normal."""

    centre: Tensor
    scale: Tensor
    pool: GaussianComponents | None  # if `scale` is its Cholesky factor

    @classmethod
    def of(cls, draws: Draws, slots: Tensor) -> "_Frame":
        pool = draws.components
        if not isinstance(pool, GaussianComponents):
            zero = slots.new_zeros((), dtype=pool.dtype)
            return cls(zero, zero + 1, None)
        keys = draws.keys.gather(1, slots)
        return cls(pool.means_at(keys), pool.scale_at(keys), pool if pool.full else None)

    def position(self, x: Tensor) -> Tensor:
        offsets = flatten_from(x, 2) - self.centre
        return offsets / self.scale if self.pool is None else self.pool.whiten(offsets, self.scale)

    def force(self, gradient: Tensor) -> Tensor:
        gradient = flatten_from(gradient, 2)
        return gradient * self.scale if self.pool is None else gradient @ self.scale

    def shift(self, step: Tensor) -> Tensor:
        return step * self.scale if self.pool is None else step @ self.scale.mT

    def size(self, metric: Metric) -> Tensor:
        """A pilot's step, which already has the shape of any full covariance."""
        assert isinstance(metric.scale, Tensor)
        return _CAUTION * metric.scale.flatten() / (self.scale if self.pool is None else 1)


class _Settings(NamedTuple):
    """Of one step."""

    size: Tensor  # in each coordinate of the frame
    damping: Tensor
    log_scaling: Tensor
    biases: Tensor | None  # of the network


class Langevin(Move):
    """Steps with no Metropolis test, for `EstimationModule` to train. Each takes one gradient.

    It learns each step's size, damping and masses, from where a pilot run puts them. Once it is
    trained it needs no pilot. A step that would diverge, or leave the support, bounces back.

    Args:
        drift: also learn a small network that steers the force and scales the momentum.
    """

    needs_gradient = is_weighted = True
    log_tuned: Tensor

    def __init__(self, drift: bool = False) -> None:
        super().__init__(steps=1)
        self.drift = bool(drift)
        # Their shapes follow from the target, so all are empty until training starts.
        self.register_buffer("log_tuned", torch.empty(0))
        names = ["steps", "masses", "dampings", "scalings"]
        names += ["first", "second", "biases", "last"] * self.drift
        self.learned = nn.ParameterDict({name: torch.empty(0) for name in names})
        self.register_load_state_dict_pre_hook(_shaped_as_stored)

    def extra_repr(self) -> str:
        return f"drift={self.drift}"

    @property
    def tuned(self) -> bool:
        return not self.log_tuned.numel()

    @property
    def compiles(self) -> bool:
        # Inductor 2.13 gives the right values through the network, but wrong gradients.
        return not (self.drift and torch.is_grad_enabled())

    def for_task(self, task: Task, may_probe: bool = True) -> Move:
        components = task.proposal.pool.components
        if not Metric(1.0, components.support).is_plain:
            raise ValueError("Langevin needs points of real numbers, on no simplex. Use MALA()")
        if not self.tuned and self.log_tuned.shape[1] != components.event_shape.numel():
            raise ValueError(
                f"this Langevin was trained in {self.log_tuned.shape[1]} dimensions, but the "
                f"proposal has {components.event_shape.numel()}"
            )
        return self

    def stand_in(self, task: Task) -> Move:
        return MALA(1)

    def start_from(self, path: Path, metrics: list[Metric]) -> None:
        """Measure the learned steps against a pilot's, from now on."""
        x, frame = path.draws.x, _Frame.of(path.draws, path.draws.slots)
        dim = x.shape[2:].numel()
        logs = torch.stack([frame.size(one).log().reshape(-1, dim).mean(0) for one in metrics])
        if self.tuned:
            first_values = _first_values(dim)
            for name, part in self.learned.items():
                _become(part, first_values[name].to(x))
        self.log_tuned = between_knots(logs, evenly(_KNOTS, x.device)).to(x)

    def step_units(self) -> dict[Tensor, float]:
        """See `LearnableMixture.step_units`."""
        return {part: _STEP_UNITS.get(name, _OTHER_UNIT) for name, part in self.learned.items()}

    def step_sizes(self, metrics: list[Metric], device: torch.device) -> Tensor:
        if self.tuned:
            return super().step_sizes(metrics, device)
        return between_knots(self._log_sizes(), evenly(len(metrics), device)).mean(1).exp()

    def on_turn(self, turn: int) -> Step:
        return self.forward

    def forward(self, x: Tensor, density: Density) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        if not density.is_ours:
            raise TypeError("Langevin keeps a momentum, so it cannot run inside another Transition")
        start, of = density.chain_at(x), density.of
        here, frame = start.particles, _Frame.of(of.path.draws, start.particles.slots)
        size, damping, log_scaling, biases = self._settings(frame, density)

        def kick(x: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
            """Half of a step's, and the log of half of its scaling."""
            force, log_factor = size * frame.force(slope), log_scaling / 2
            if biases is not None:
                force, more = self._steered(force, frame.position(x), biases)
                log_factor = log_factor + more
            return (force / 2).clamp(-_BOUND, _BOUND), log_factor.expand_as(force)

        fresh = density.metric.noise_like(flatten_from(here.x, 2))
        if here.momentum is not None:
            fresh = (1 - damping.square()).sqrt() * here.momentum + damping * fresh
        push, before = kick(here.x, slope := of.gradient(here))
        first = fresh * before.exp()
        midway = first + push
        shift = frame.shift(size * midway.clamp(-_BOUND, _BOUND))
        there = of.visit(here, here.x + shift.view_as(here.x))
        push, after = kick(there.x, last_slope := of.gradient(there))
        log_prob, last = of.log_prob(there), midway + push

        # The leapfrog undoes itself when the momentum is reversed, and this test is the same both
        # ways. So with bounces it is still one to one, on the support. NaN bounces too.
        rise = log_prob - start.log_prob
        error = rise + _energy(first) - _energy(last)
        # An error that the gradients foretold is a learned push, or one that training can remove.
        surprise = rise - (flatten_from(slope + last_slope, 2) * shift).sum(2) / 2
        goes = error.abs().minimum(surprise.abs()) < _DIVERGENT
        after = after.where(goes[..., None], before)
        last = last.where(goes[..., None], -first) * after.exp()
        end = choose(goes, there, here)._replace(momentum=last)
        chain = Chain(
            end, log_prob.where(goes, start.log_prob), start.acceptance + goes, start.score
        )
        log_ratio = _energy(fresh) - _energy(last) + (before + after).double().sum(2)
        if error.requires_grad:
            # A bounce would hide its cause from training, so its error keeps a bounded gradient.
            hidden = finite_or_zero(error).where(~goes, 0).abs().clamp(min=_DIVERGENT).log()
            log_ratio = log_ratio - _DIVERGENT * (hidden - hidden.detach())
        return density.points_of(chain), log_ratio.flatten()

    def _log_sizes(self) -> Tensor:
        return self.log_tuned + self.learned["steps"] + self.learned["masses"]

    def _settings(self, frame: _Frame, density: Density) -> _Settings:
        like = frame.centre
        if self.tuned:
            damping = like.new_full((), _FIRST_DAMPING).sigmoid()
            return _Settings(frame.size(density.metric), damping, like.new_zeros(()), None)

        def here(table: Tensor) -> Tensor:
            return between_knots(table.to(like), density.of.place)

        return _Settings(
            here(self._log_sizes()).exp(),
            here(self.learned["dampings"]).clamp(max=_MOST_DAMPING).sigmoid(),
            here(self.learned["scalings"]),
            here(self.learned["biases"]) if self.drift else None,
        )

    def _steered(self, force: Tensor, position: Tensor, biases: Tensor) -> tuple[Tensor, Tensor]:
        """The force, and the log of a factor on the momentum, which lets a funnel's neck close."""
        # Any function of the position keeps the weight exact, so float32 will do.
        first, second, last = (
            self.learned[name].to(force.device, torch.float32)
            for name in ("first", "second", "last")
        )
        seen = _REACH * softsign(torch.cat([position, force], 2) / _REACH).float()
        hidden = silu(silu(seen @ first + biases[0].float()) @ second + biases[1].float())
        push, log_factor, scaling = (hidden @ last).chunk(3, 2)
        factor = (_REACH * softsign(log_factor / _REACH)).exp()
        return force * factor + push, softsign(_SCALING_RATE * scaling).to(force)


def _first_values(dim: int) -> dict[str, Tensor]:
    """They change nothing of an untrained step."""
    with torch.device("cpu"):
        return {
            "steps": torch.zeros(_KNOTS, 1),
            "masses": torch.zeros(_KNOTS, dim),
            "dampings": torch.full((_KNOTS,), _FIRST_DAMPING),
            "scalings": torch.zeros(_KNOTS),
            "first": torch.randn(2 * dim, _WIDTH) / dim**0.5,
            "second": torch.randn(_WIDTH, _WIDTH) / _WIDTH**0.5,
            "biases": torch.zeros(_KNOTS, 2, _WIDTH),
            "last": torch.zeros(_WIDTH, 3 * dim),
        }


def _energy(momentum: Tensor) -> Tensor:
    return momentum.double().square().sum(2) / 2


def _become(own: Tensor, values: Tensor) -> None:
    """It stays the same object, which an optimiser may already hold."""
    is_parameter = isinstance(own, nn.Parameter)
    torch.utils.swap_tensors(
        own, nn.Parameter(values, own.requires_grad) if is_parameter else values
    )


def _shaped_as_stored(module: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    for name, own in (*module.named_parameters(), *module.named_buffers()):
        if prefix + name in state and not own.numel():
            _become(own, torch.empty_like(state[prefix + name], device=own.device))
