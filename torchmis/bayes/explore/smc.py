"""Particles that follow prior × likelihood^β from β = 0 to 1, with any moves."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.explore.ascent import climb_from
from torchmis.bayes.explore.exploration import Exploration, Visit
from torchmis.bayes.model.model import Model, Points, floor_below
from torchmis.ops.counting import systematic_indices
from torchmis.ops.shapes import map_fields

Mover = Callable[[Model, Points, float], list[Points]]
"""`(model, particles, β)` to the states that they visited, the latest last."""

_KEPT_ESS = 0.5
_MAX_TEMPERATURES = 400
_CLIMBS = 16  # from the final particles, to put summits on what they found


def run_smc(
    name: str, model: Model, exploration: Exploration, size: int, move: Mover
) -> Iterator[Exploration]:
    """Add a visit by `size` particles."""
    points, beta, visited = exploration.draws, 0.0, []
    log_z = math.log(len(points.x) / exploration.num_draws)
    for _ in range(_MAX_TEMPERATURES):
        step = next_step(points.log_likelihood, 1 - beta)
        beta, log_weights = 1.0 if step == 1 - beta else beta + step, step * points.log_likelihood
        log_z += float(log_weights.logsumexp(0)) - math.log(len(log_weights))
        survivors = systematic_indices(log_weights, size)
        points = Points(*(part[survivors] for part in points))
        visited = move(model.above(floor_below(points.log_prior)), points, beta)
        points = visited[-1]
        if beta == 1:
            break
    else:
        stall = f"{name} stalled at the power {beta:.2g} of the likelihood"
        yield exploration._replace(stalls=(*exploration.stalls, stall))
        return

    x, _, log_likelihood = map_fields(lambda *parts: torch.cat(parts), *visited)
    visit = Visit(name, Sample.of(x, log_likelihood).thinned(4 * model.room(model.dim)), log_z)
    exploration = exploration._replace(visits=(*exploration.visits, visit))
    yield exploration
    if exploration.summits.smooth.any():
        starts = points.x[torch.randperm(size, device=x.device)[:_CLIMBS]]
        yield climb_from(model, exploration, starts)


def next_step(log_likelihood: Tensor, longest: float) -> float:
    """The largest rise in β that keeps enough of the effective sample size."""
    slope = log_likelihood - log_likelihood.max()
    # The step may be anything down to 10⁻³⁰⁰, so the search is over its logarithm.
    low, high = math.log(longest) - 690, math.log(longest)
    for _ in range(3):
        logs = torch.linspace(low, high, 33, dtype=slope.dtype, device=slope.device)
        ess = (logs.exp()[:, None] * slope).softmax(1).square().sum(1).reciprocal()
        last = max(0, int((ess >= _KEPT_ESS * len(slope)).sum()) - 1)
        if last == len(logs) - 1:
            return longest
        low, high = float(logs[last]), float(logs[last + 1])
    return math.exp(low)
