"""A tempered population whose particles step by the difference of two others.

The whole difference carries a particle from one mode to the like place in another, in as few
coordinates as it likes. That covers modes by the million. Like all tempering,
it loses narrow ones.
"""

import math
from collections.abc import Iterator

import torch

from torchmis.bayes.densities.gaussians import shortest
from torchmis.bayes.densities.moves import metropolis
from torchmis.bayes.explore.exploration import Exploration, Search
from torchmis.bayes.explore.smc import run_smc
from torchmis.bayes.explore.summits import TOO_MANY_UNSEEN
from torchmis.bayes.model.model import Model, Points
from torchmis.ops.counting import invert_cumulative
from torchmis.ops.shapes import choose

_PARTICLES = 800
_FRACTIONS = (1.0, 0.3, 0.05)  # of the difference
_MOST_SWEEPS = 30  # at one temperature
_FINAL_LENGTH, _FINAL_STATES = 4, 16  # how much longer the last runs, and the states kept of it
_RESERVED, _LEARNING_RATE = 0.2, 0.3  # of the mean chance for every kind, and of the chances


class _DifferentialMoves:
    """Kinds of move, each a number of coordinates and a fraction, chosen by how far they travel."""

    def __init__(self, model: Model) -> None:
        counts = sorted({1, min(2, model.dim), math.ceil(model.dim / 2), model.dim})
        kinds = [(count, fraction) for count in counts for fraction in _FRACTIONS]
        self.kinds = model.traits.spread.new_tensor(kinds)
        self.travel = torch.ones_like(self.kinds[:, 0])

    def __call__(self, model: Model, points: Points, beta: float) -> list[Points]:
        sweeps, visited = min(_MOST_SWEEPS, 6 + 3 * model.dim // 2), []
        sweeps *= _FINAL_LENGTH if beta == 1 else 1
        for sweep in range(sweeps, 0, -1):
            points = self._sweep(model, points, beta)
            if sweep == 1 or (beta == 1 and sweep % max(1, sweeps // _FINAL_STATES) == 0):
                visited.append(points)
        return visited

    def _sweep(self, model: Model, old: Points, beta: float) -> Points:
        x, chances = old.x, self.travel + _RESERVED * self.travel.mean() + 1e-300
        kind = invert_cumulative(chances.cumsum(0), torch.rand_like(x[:, 0]))
        counts, fractions = self.kinds[kind].split(1, 1)
        first, second = torch.randint(len(x), (2, len(x)), device=x.device)
        difference = shortest(x[first] - x[second], model.periods)
        spread = x.std(0).clamp(min=1e-6 * float(model.traits.spread.min()))
        step = fractions * difference + 1e-4 * spread * torch.randn_like(x)
        step = step * (torch.rand_like(x).argsort(1) < counts)
        new = model.evaluate(model.wrap(x + step))
        accepted = metropolis(new.log_density(beta) - old.log_density(beta))
        of_kind = (kind == torch.arange(len(self.kinds), device=x.device)[:, None]).to(x)
        distances = (step / spread).square().sum(1) * accepted
        self.travel = self.travel.lerp(
            of_kind @ distances / of_kind.sum(1).clamp(min=1), _LEARNING_RATE
        )
        return choose(accepted, new, old)


def evolve(model: Model, exploration: Exploration) -> Iterator[Exploration]:
    """Temper a population."""
    size = max(16, min(math.ceil(_PARTICLES * model.effort), model.room(4 * model.dim)))
    return run_smc("a population", model, exploration, size, _DifferentialMoves(model))


def _is_needed(_: Model, exploration: Exploration) -> bool:
    summits = exploration.summits
    return int(summits.smooth.sum()) > 1 and summits.share_hit_less_than(2) > TOO_MANY_UNSEEN


POPULATION = Search("a population", _is_needed, evolve)
