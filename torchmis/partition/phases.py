"""Looking for phases that annealing does not reach, by quenching points and thawing them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Categorical,
    Distribution,
    Independent,
    Normal,
    OneHotCategorical,
)

from torchmis.annealing.densities import ColdDensity, ParticleDensity
from torchmis.annealing.metric import Metric
from torchmis.annealing.path import Particles, Path
from torchmis.annealing.plan import Plan
from torchmis.ops.gradients import has_gradient, value_and_gradient
from torchmis.ops.logspace import zero_if_undefined
from torchmis.ops.portable import median
from torchmis.ops.shapes import align, concatenated, flatten_from, map_fields
from torchmis.partition.reverse import Forward, placed, reverse_log_weights
from torchmis.partition.survey import Survey, sweep_of
from torchmis.proposals.mixture import Mixture
from torchmis.proposals.sites import Sites
from torchmis.search.scans import is_peak

_MOST_UNLIKE = 32  # points
_SEARCHERS, _SEARCH_STEPS = 8, 48  # replicates at most, and steps to cool and again to thaw
_COLD = (4.0, 400.0)  # the first and last power of the target in a quench
_ORDERED, _ORDERED_PEAKS = 1024, 4  # states on the line where all coordinates agree, and those kept
_GREEDY_STEPS, _MOST_FLIPPED = 3, 256  # and the sites that are tried one by one, without a gradient
_FINER = (1.0, 0.1, 1.0, 0.01)
_THAW_SHARE, _KEPT_STATES = 1 / 8, 64  # of a path's steps, and of those for a phase's shape


def search(new_path: Callable[[int], Path], survey: Survey, calls: float) -> Tensor:
    """`[B, ...]`: points from as many phases as quick cooling finds, the most unlike first.

    Half of the chains are annealed in a hurry, and half are quenched far below the target. None is
    resampled, which would lose the rare ones.
    """
    move, size = survey.plan.move, new_path(1).draws.num_samples
    affordable = calls / (4 * move.calls * size)  # steps of one replicate
    steps = max(
        1, int(min(_SEARCH_STEPS * sweep_of(move, survey.x.shape[1:]) ** 0.5, affordable / 2))
    )
    plan, path = (
        survey.with_steps(steps + 1),
        new_path(int(max(2, min(_SEARCHERS, affordable / steps)))),
    )
    hurried = _cooled(path, plan, path.draws.x, is_quench=False)
    quenched = _cooled(path, plan, _elsewhere(path, hurried.x), is_quench=True)
    particles = map_fields(lambda part: part.flatten(0, 1), concatenated([hurried, quenched]))
    return particles.x[_most_unlike(particles, path.draws.components.sites)]


def _cooled(path: Path, plan: Plan, x: Tensor, is_quench: bool) -> Particles:
    one = plan.temperatures[-1]
    particles = path.start(one, x)
    for step, metric in enumerate(plan.metrics, 1):
        density = ParticleDensity(path, plan.temperatures[step])
        if is_quench:
            power = _COLD[0] * (_COLD[1] / _COLD[0]) ** (step / len(plan.metrics))
            density, metric = ColdDensity(path, power * one), _finer(plan, metric, power**-0.5)
        particles = plan.move.run(density, particles, metric, 1).particles
    return _thawed(path, plan, particles, len(plan.metrics))[0]


def _elsewhere(path: Path, found: Tensor) -> Tensor:
    """Where to quench: opposite to what was found, at fresh draws, and where all sites agree."""
    draws, sites, half = path.draws, path.draws.components.sites, found.shape[1] // 2
    if sites is None:
        x = 2 * draws.x.double().mean((0, 1)) - found if found.is_floating_point() else draws.x
        x = x.to(found.dtype).clone()
        if found.is_floating_point() and len(peaks := _ordered_peaks(path)[:half]):
            x[0, : len(peaks)] = peaks
    else:
        values = sites.values(found, 2).long()
        shifts = torch.randint_like(values, 1, sites.size)
        count = min(sites.size, half)
        shifts[0, :count] = torch.arange(count, device=found.device)[:, None] - values[0, :count]
        x = sites.shifted(found, shifts % sites.size)
    x[:, half:] = draws.x[:, half:]
    if sites is not None:
        x[0, half:] = _greedy(path, sites, x[:1, half:])[0]
    return x.where(align(draws.at(x, draws.slots).log_own.isfinite(), x), draws.x)


def _ordered_peaks(path: Path) -> Tensor:
    """The highest peaks on the line through the start on which all coordinates agree."""
    draws, components = path.draws.x.flatten(0, 1), path.draws.components
    if not components.positive_everywhere:
        return draws[:0]
    steps = torch.linspace(-4, 4, _ORDERED, dtype=draws.dtype, device=draws.device)
    centre, spread = median(draws.flatten(), 0), draws.std()
    x = align(centre + spread * steps, draws).expand(-1, *draws.shape[1:])
    log_target = path.target(x[None])
    peaks = log_target.where(is_peak(log_target), -math.inf)[0].topk(_ORDERED_PEAKS)
    return x[peaks.indices[peaks.values.isfinite()]]


def _greedy(path: Path, sites: Sites, x: Tensor) -> Tensor:
    """`x[1, N, ...]` with every site set to its best value at once, however little that gains."""
    count, is_smooth = sites.values(x, 2).shape[2], has_gradient(path.target, x)
    if not (
        is_smooth
        or (count <= _MOST_FLIPPED and getattr(path.draws.components, "zeros", None) is None)
    ):
        return x
    for _ in range(_GREEDY_STEPS if is_smooth else 1):
        if is_smooth:
            gains = sites.gains(x, value_and_gradient(path.target, x)[1], 2)
        else:
            shifts = torch.arange(1, sites.size, device=x.device)[:, None, None, None]
            shifts = shifts * torch.eye(count, dtype=torch.long, device=x.device)
            shifts = shifts.expand(-1, x.shape[1], -1, -1)  # [q - 1, N, S, S]
            around = sites.shifted(
                x[0, :, None].expand(*shifts.shape[:3], *x.shape[2:]).clone(), shifts
            )
            gains = path.target(around.flatten(1, 2)).view(shifts.shape[:3])[:, None]
            gains = gains - path.target(x)[..., None]
        best, shift = gains.nan_to_num(0).max(0)
        x = sites.shifted(x, (shift + 1) * (best > 0))
    return x


def unreached_phases(forward: Forward, x: Tensor, calls: int) -> Mixture | None:
    """A pool on those of the points `x[B, ...]` whose reverse weight is too heavy, if any is."""
    x = x.unflatten(0, (-1, forward.task.num_samples))
    path, plan = forward.path(len(x)), forward.plan
    steps = math.ceil(_THAW_SHARE * len(plan.metrics))
    particles, visited = _thawed(path, plan, placed(path, x), steps)
    lost = forward.excess(reverse_log_weights(forward, path, particles)) > 0
    if not lost.any():
        return None
    if steps < (longer := min(_KEPT_STATES, calls // (lost.numel() * plan.move.calls))):
        visited = _thawed(path, plan, particles, longer)[1]  # a few states would blur the phase
    components = _around(visited[:, lost], path.draws.components.sites)
    components = Independent(components, len(components.batch_shape) - 1)
    return Mixture(Categorical(plan.temperatures.new_ones(int(lost.sum()))), components)


def _thawed(path: Path, plan: Plan, particles: Particles, steps: int) -> tuple[Particles, Tensor]:
    """After so many moves at the target, with some states from the later half of them."""
    density, visited = ParticleDensity(path, plan.temperatures[-1]), []
    for left in reversed(range(steps)):
        # A phase that is far narrower than the known one needs steps of its own size.
        metric = _finer(plan, plan.metrics[-1], _FINER[left % len(_FINER)])
        particles = plan.move.run(density, particles, metric, 1).particles
        if left <= steps // 2 and left % (1 + steps // 2 // _KEPT_STATES) == 0:
            visited.append(particles.x)
    return particles, torch.stack(visited)


def _finer(plan: Plan, metric: Metric, factor: float) -> Metric:
    return metric if plan.move.largest_share else metric._replace(scale=metric.scale * factor)


def _most_unlike(particles: Particles, sites: Sites | None) -> Tensor:
    """The highest point, and then again and again the one that is furthest from all before.

    A phase that takes over as β rises has a higher target / start, so the lower half is left out.
    """
    ratios = zero_if_undefined(particles.log_target - particles.log_denominator)
    log_ratios, rows = ratios.topk(len(ratios) // 2)
    # Within one mode of a discrete target the points vary far more than their gradients do.
    marks = particles.x if sites is None else sites.features(particles.x, 1)
    marks = marks if sites is None or particles.target_grad is None else particles.target_grad
    # The height counts too, or a narrow mode would hide inside a wide one.
    parts = flatten_from(marks[rows], 1).float(), log_ratios.nan_to_num(neginf=0)[:, None]
    gaps = [torch.cdist(part, part) for part in parts]
    distances = torch.add(*(part / part.max().clamp(min=1e-30) for part in gaps))
    order, nearest = [log_ratios.argmax()], torch.full_like(log_ratios, math.inf)
    for _ in range(min(len(rows), _MOST_UNLIKE) - 1):
        nearest = nearest.minimum(distances.index_select(0, order[-1][None])[0])
        order.append(nearest.where(log_ratios.isfinite(), -1).argmax())
    return rows[torch.stack(order)]


def _around(visited: Tensor, sites: Sites | None) -> Distribution:
    """Independent sites or coordinates, for each chain of `visited[steps, K, ...]`."""
    if sites is None:
        x = visited if visited.is_floating_point() else visited.double()
        spread = x.std(0, correction=0)
        return Normal(x.mean(0), spread + spread.mean() / 2 + 1e-6 * (1 + x.abs().mean(0)))
    features = sites.features(visited, 2)
    counts = (features if features.is_floating_point() else features.double()).sum(0)
    chances = (counts + 1) / (len(visited) + sites.size)
    if sites.kind == "bits":
        return Bernoulli(chances.view_as(visited[0]))
    if sites.kind == "one-hot":
        return OneHotCategorical(chances.view_as(visited[0]))
    return Categorical(chances.view(*visited.shape[1:], sites.size))
