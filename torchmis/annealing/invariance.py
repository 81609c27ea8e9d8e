"""Testing that a user's transition leaves its density invariant.

It takes turns with a built-in move, which is exact. If both are, any drift of the chains is on
their way to equilibrium, and fades. If not, one pushes them off the density and the other pushes
them back, for ever.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmis.annealing.densities import ParticleDensity
from torchmis.annealing.metric import Metric
from torchmis.annealing.moves import Move
from torchmis.annealing.path import Particles, Path
from torchmis.annealing.pilot import Pilot
from torchmis.annealing.plan import Plan
from torchmis.ops.compiling import Compiler
from torchmis.ops.floats import TINY
from torchmis.ops.portable import median
from torchmis.ops.shapes import flatten_from

_CHAINS, _TEMPERATURES = 256, 4
_TURNS = (3, 9, 60)  # to settle, to suspect and to be sure
_SUSPECT, _SURE = 4.0, 7.0  # standard errors, of the worst of many features


def require_invariance(plan: Plan, new_pilot: Callable[[int], Pilot]) -> None:
    """At a few of the plan's temperatures. A slight fault may pass."""
    with Compiler(False).active():
        pilot = new_pilot(_CHAINS)
        ours = pilot.path
        kind, grads = "geometric" if ours.geometric else "semi-geometric", plan.move.needs_gradient
        path = Path(ours.target, ours.draws, ours.weighting, kind, grads or ours.grads)
        densities, every = plan.densities(path), len(plan.metrics) / _TEMPERATURES
        for step in sorted({int((turn + 1 / 2) * every) for turn in range(_TEMPERATURES)}):
            density = densities[step]
            metric = pilot.advance(density.beta.detach())
            particles = path.relabel(pilot.particles, pilot.particles.slots, density.beta)
            particles = particles if ours.grads or not grads else _with_grads(density, particles)
            if _is_pushed_off(plan.move, pilot.move, density, particles, metric):
                raise ValueError(
                    f"{plan.move.name} returns only points, but does not leave the density at "
                    f"beta = {float(density.beta):.3g} invariant. Accept or reject by "
                    "density.log_prob, or return (points, log_ratio)"
                )


def _with_grads(density: ParticleDensity, particles: Particles) -> Particles:
    return density.visit(particles, particles.x)


def _is_pushed_off(
    tested: Move, exact: Move, density: ParticleDensity, particles: Particles, metric: Metric
) -> bool:
    alive, suspects, rate = density.log_prob(particles).isfinite().flatten(), None, None
    if alive.sum() < 2:
        return False
    for stage, turns in enumerate(_TURNS):
        features = _features(density, particles, alive)
        before = features(particles)
        pushed, pulled = torch.zeros_like(before), torch.zeros_like(before)
        for _ in range(turns):
            particles = tested.run(density, particles, metric, 1).particles
            if not density.log_prob(particles).flatten()[alive].isfinite().all():
                return True
            between = features(particles)
            particles = exact.run(density, particles, metric, 1).particles
            pushed += between - before
            pulled += (before := features(particles)) - between
        # What the two undo of each other, beyond the drift that they make together.
        undone = pulled.mean(0).abs() - 2 * (pushed + pulled).mean(0).abs()
        errors = undone / (pulled.std(0) / math.sqrt(len(pulled))).clamp(min=TINY)
        if stage == 1:
            suspects, rate = errors > _SUSPECT, undone / turns
            if not suspects.any():
                return False
    assert suspects is not None
    assert rate is not None
    return bool((suspects & (errors > _SURE) & (undone / turns > rate / 3)).any())


def _features(
    density: ParticleDensity, start: Particles, alive: Tensor
) -> Callable[[Particles], Tensor]:
    """Bounded functions of a point, which vary among the chains as they are at the `start`."""

    def raw(particles: Particles) -> Tensor:
        heights = torch.stack([density.log_prob(particles), density.log_weight(particles)], 2)
        return torch.cat([heights, flatten_from(particles.x, 2).double()], 2).flatten(0, 1)[alive]

    centre = median(first := raw(start), 0)
    width = (first - centre).abs().mean(0)
    width = width.where(width > 0, 1)

    def features(particles: Particles) -> Tensor:
        squashed = ((raw(particles) - centre) / width / 2).atan()
        return torch.cat([squashed, squashed[:, 2:].square().mean(1, keepdim=True)], 1)

    return features
