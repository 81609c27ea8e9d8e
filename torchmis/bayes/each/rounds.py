"""The rounds of `evidence` for many targets at once. A target leaves the batch when it is done.

Each round fits a pool to the latest points under the balance heuristic, at the highest power of
the likelihood that they allow. The estimate comes from fresh draws of the last pool.
"""

import math
import operator
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.densities.gaussians import free_parameters
from torchmis.bayes.densities.sample import clipped, highest_power
from torchmis.bayes.each.pools import Pools
from torchmis.bayes.each.targets import KEPT, Found, Targets
from torchmis.bayes.model.model import Points
from torchmis.ops.counting import systematic_indices
from torchmis.ops.logspace import effective_size, zero_if_undefined
from torchmis.ops.shapes import map_fields, pick_particles

_WINDOW = 5  # the rounds whose points are kept
_MOST_COMPONENTS = 24
_MOST_ROUNDS, _FEWEST_AT_POSTERIOR, _MOST_AT_POSTERIOR = 40, 2, 6
_CHECKED_ESS = 400  # that an estimate needs, however loose the tolerance
_POOR_FIT = 8.0  # the variance of a weight, above which a pool is likely to have gaps


class _Drawn(NamedTuple):
    """One round."""

    points: Points
    pools: Pools | None  # or the prior
    log_cover: Tensor  # [G, n, rounds]: of n q at these points, for each round in the window

    def rows(self, index: Tensor) -> "_Drawn":
        pick = operator.itemgetter(index)
        pools = self.pools and map_fields(pick, self.pools)
        return _Drawn(map_fields(pick, self.points), pools, self.log_cover[index])


def round_size(targets: Targets) -> int:
    """The draws of a round, for each target."""
    wanted = max(512, 12 * free_parameters(targets.dim))
    return 32 * max(1, int(min(wanted, targets.max_calls / len(targets.rows) / 8) // 32))


def numbers_each(dim: int) -> int:
    """In the largest tensors that one target needs."""
    parameters = free_parameters(dim)
    return _WINDOW * max(512, 12 * parameters) * (_MOST_COMPONENTS + parameters)


def by_rounds(targets: Targets) -> Found:
    """An estimate for each target whose rounds reach the posterior."""
    found = targets.nothing()
    for which, pools, history in _fitted(targets):
        found = found.put(which, _estimated(targets, which, pools, history))
    return found


def _fitted(targets: Targets) -> Iterator[tuple[Tensor, Pools, list[_Drawn]]]:
    """The targets whose pools are ready after each round."""
    size, which = round_size(targets), torch.arange(len(targets.rows), device=targets.rows.device)
    if not targets.affords(2 * size * len(which)):
        return
    history = _with_round(
        [], targets.evaluate(which, targets.from_prior(len(which), 2 * size)), None
    )
    needed, settled = size / 8, torch.zeros_like(which)
    single, variance = torch.full_like(history[0].log_cover[:, 0, 0], 0.3), None
    going = history[0].points.log_likelihood.isfinite().any(1)
    for _ in range(_MOST_ROUNDS):
        which, settled, single = which[going], settled[going], single[going]
        history = [part.rows(going) for part in history]
        if not len(which):
            return
        (x, _, log_likelihood), log_base = _pooled(history)
        alive = log_likelihood.isfinite()
        log_likelihood, log_base = (
            log_likelihood.nan_to_num(neginf=-1e200),
            log_base.where(alive, -math.inf),
        )
        power = highest_power(log_likelihood, log_base, 0.0, needed, math.ceil(needed / 10))
        log_weights = clipped(log_base + power[:, None] * log_likelihood, ess=needed)
        count = min(
            _MOST_COMPONENTS,
            max(2, size * min(len(history) + 1, 4) // (8 * free_parameters(targets.dim))),
        )
        pools = Pools.fitted(x, log_weights, count, single)
        ready = settled >= _MOST_AT_POSTERIOR
        if variance is not None:
            # Another round is worth a fifth of the estimate's draws at most.
            ready |= (settled >= _FEWEST_AT_POSTERIOR) & (
                _draws_for(targets, variance[going]) < 3 * size
            )
        if not targets.affords(3 * size * len(which)):
            ready = torch.ones_like(ready)
        if ready.any():
            yield (
                which[ready],
                map_fields(operator.itemgetter(ready), pools),
                [part.rows(ready) for part in history],
            )
        if ready.all():
            return
        which, settled, pools = (
            which[~ready],
            settled[~ready] + (power[~ready] == 1),
            map_fields(operator.itemgetter(~ready), pools),
        )
        points = targets.evaluate(which, pools.draw(targets, size))
        history = _with_round([part.rows(~ready) for part in history], points, pools)
        log_weights = zero_if_undefined(points.log_density() - history[-1].log_cover[..., -1])
        single = pools.earned(points.x, clipped(log_weights, 8))
        variance, going = (
            size / effective_size(log_weights) - 1,
            torch.ones_like(which, dtype=torch.bool),
        )


def _with_round(history: list[_Drawn], points: Points, pools: Pools | None) -> list[_Drawn]:
    def cover(at: Points, by: Pools | None, size: int) -> Tensor:
        return (at.log_prior if by is None else by.log_density(at))[..., None] + math.log(size)

    history, size = history[1 - _WINDOW :], points.x.shape[1]
    older = [
        part._replace(
            log_cover=torch.cat(
                [part.log_cover[..., -len(history) :], cover(part.points, pools, size)], 2
            )
        )
        for part in history
    ]
    covers = [cover(points, part.pools, part.points.x.shape[1]) for part in history]
    return [*older, _Drawn(points, pools, torch.cat([*covers, cover(points, pools, size)], 2))]


def _pooled(history: list[_Drawn]) -> tuple[Points, Tensor]:
    """All points, and their log-weights for the prior."""
    points = map_fields(lambda *parts: torch.cat(parts, 1), *(part.points for part in history))
    log_cover = torch.cat([part.log_cover.logsumexp(2) for part in history], 1)
    return points, zero_if_undefined(points.log_prior - log_cover)


def _draws_for(targets: Targets, variance: Tensor) -> Tensor:
    return torch.maximum(variance / targets.tolerance**2, _CHECKED_ESS * (1 + variance))


def _estimated(targets: Targets, which: Tensor, pools: Pools, history: list[_Drawn]) -> Found:
    """The error is that of independent draws, which overstates that of these stratified ones."""
    size, going = round_size(targets), torch.arange(len(which), device=which.device)
    found = map_fields(operator.itemgetter(which), targets.nothing())
    # The logs of the sum of the weights and of their squares, and the number of draws.
    first, second, count = (
        found.log_z.nan_to_num(-math.inf),
        found.log_z.nan_to_num(-math.inf),
        0 * found.ess,
    )
    x, variance = found.x, found.std_error
    while len(going) and targets.affords(size * len(going)):
        own = map_fields(operator.itemgetter(going), pools)
        points = targets.evaluate(which[going], own.draw(targets, size))
        log_weights = zero_if_undefined(points.log_density() - own.log_density(points))
        # The points kept so far stand for all earlier draws.
        earlier = (first[going, None] - math.log(KEPT)).expand(-1, KEPT)
        chosen = systematic_indices(torch.cat([earlier, log_weights], 1), KEPT)
        x[going] = pick_particles(torch.cat([x[going], points.x], 1), chosen)
        first[going] = first[going].logaddexp(log_weights.logsumexp(1))
        second[going] = second[going].logaddexp((2 * log_weights).logsumexp(1))
        count[going] += size
        variance = (count * (second - 2 * first).exp() - 1).clamp(min=0).nan_to_num(math.inf)
        going = ((count < _draws_for(targets, variance)) & (variance < _POOR_FIT)).nonzero()[:, 0]
    log_z, ess = first - count.log(), count / (1 + variance)
    error = (variance / count + count**-2).sqrt()
    # The rounds reach further than their last pool. Mass that only they found is missing here.
    points, log_base = _pooled(history)
    too_high = log_z + (count * error / 2).clamp(min=3).log()
    beyond = points.log_density() - pools.log_density(points) > too_high[:, None]
    lacking = (
        (log_base + points.log_likelihood).where(beyond, -math.inf).logsumexp(1) - log_z
    ).exp()
    sound = (
        (variance < _POOR_FIT)
        & (ess >= _CHECKED_ESS / 2)
        & (lacking < 2 * error)
        & targets.is_ordinary(x)
    )
    return Found(log_z, error, ess, sound, x)
