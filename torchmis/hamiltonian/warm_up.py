"""An ensemble of chains that is tuned in growing windows, with a new reference after each."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.hamiltonian.agreement import (
    disagreement,
    groups_of,
    has_stopped_rising,
    mass_bounds,
    moments_of,
)
from torchmis.hamiltonian.fit import fit_gaussian, fit_reference, misfit
from torchmis.hamiltonian.path import LONGEST_STEP, Cell, Draws, Particles, Path
from torchmis.hamiltonian.reference import Gaussian, Reference, hubs_of
from torchmis.hamiltonian.roots import Root, fit_diagonal, fit_root
from torchmis.model.model import Model
from torchmis.ops.counting import components
from torchmis.ops.portable import median
from torchmis.ops.shapes import concatenated, indices_of, map_fields, select, stacked
from torchmis.settings import ENOUGH_HITS, FALSE_ALARM, SIGNIFICANT

CHAINS = 32  # whose scatter gives an error bar to 13%
MOST_MODES = 8  # that are each annealed on their own

_FIRST_WINDOW, _GROWTH, _MOST_WINDOWS = 6, 4 / 3, 14  # the first in trajectories
_EARLY, _LATE = 3, 7  # windows
_ACCEPTANCE, _EARLY_RATE, _RATE = 0.75, 3.0, 0.5  # and how fast a step follows it
_DURATION = 2.6  # of a trajectory at full steps. With the jitter it turns a third of a circle.
_FINE_EVERY, _FINE_PARTS = 4, 3  # trajectories, of which one has its steps cut into so many
_MEMORY = 10  # trajectories, beyond which they are made longer
_MORE_LEAPS = 3  # that each window may take
_MOST_DRAWS = 2048  # of a window, that are kept
_WILD = 10  # times the median misfit of a gradient, beyond which it would own the fit
_MIXING = 0.5  # the disagreement at which a window is long enough to have seen the posterior
_STUCK, _MOST_STUCK = 0.95, 3  # a disagreement, and the windows of it that end the warm-up
_COST = 1.5  # of a round, for each leap and squared misfit over squared error, as measured
_WINDOW_SHARE = 0.1  # of the rounds' calls. All the windows together take four times that.
_USUAL_CALLS, _USUAL_VARIANCE = 100_000, 400  # for the chains to agree, and of one call


class Ensemble(NamedTuple):
    """The chains of one mode, or of all while none has been told from another."""

    chains: Draws  # [N]
    reference: Reference
    steps: Tensor  # [N]
    groups: Tensor  # [N], see `groups_of`
    ancestors: Tensor  # [N], the start that each comes from
    cell: Cell = Cell()
    windows: int = 0
    misfit: float = math.inf  # of the reference before this one, on draws that it had not seen
    is_mixing: bool = False
    duration: float = _DURATION
    extent: Tensor | None = None  # [2, d], the least and the greatest values of the last window
    stuck: int = 0  # windows in a row in which some coordinate hardly moved

    @classmethod
    def at(cls, model: Model, x: Tensor) -> "Ensemble":
        """With the prior's widths for a metric."""
        reference = Gaussian(x.mean(0), Root.diagonal(model.traits.spread))
        start = Path(model, reference, Cell()).visit(reference.whiten(x))
        alive = indices_of(start.log_p.isfinite())
        start = select(start, ancestors := alive[_filled(alive)])
        steps = 1 / start.ratio_slope.clamp(min=2)
        return cls(start.draws, reference, steps, torch.arange(CHAINS, device=x.device), ancestors)

    @classmethod
    def among(cls, model: Model, modes: "list[Ensemble]", draws: Tensor) -> "Ensemble":
        """A few chains of each mode, and others that take from `draws` what tells the modes apart.

        Where the other coordinates are already typical, a basin is larger than it is from afar.
        """
        x = torch.stack([mode.chains.x for mode in modes], 1).flatten(0, 1)[:CHAINS]
        noise = torch.randn_like(x)
        typical = torch.stack([mode.reference.colour(noise)[0] for mode in modes])
        gaps = typical.mean(1).std(0) / typical.std(1).mean(0)
        differs = gaps > (gaps.max() / 2).clamp(max=SIGNIFICANT)
        scouts = draws[torch.randint(len(draws), (CHAINS,), device=x.device)].where(differs, x)
        is_scout = _are_scouts(torch.arange(CHAINS, device=x.device), modes)
        return cls.at(model, scouts.where(is_scout[:, None], x))

    def found_again_by(self, others: "list[Ensemble]") -> "Ensemble":
        """With the further starts that led to its mode, in a search `among` as many modes."""
        x = torch.cat([other.chains.x for other in others])
        starts = torch.cat([other.ancestors for other in others])
        is_hit = _are_scouts(starts, others) & (self.cell.owners(x) == self.cell.own)
        ancestors = torch.cat([self.ancestors, CHAINS + starts[is_hit]]).unique()
        return self._replace(ancestors=ancestors[_filled(ancestors)])

    @property
    def is_early(self) -> bool:
        """Whether the chains are still far apart, each with a step of its own."""
        return self.windows < _EARLY

    @property
    def is_hopeless(self) -> bool:
        """Whether the chains keep to modes that cannot be parted, or never come to mix."""
        return self.stuck >= _MOST_STUCK or (self.windows >= _MOST_WINDOWS and not self.is_mixing)

    @property
    def leaps(self) -> float:
        """In a trajectory, on average."""
        return min(self.duration / float(median(self.steps, 0)), _MORE_LEAPS * (self.windows + 1))

    @property
    def move_calls(self) -> float:
        """Of a trajectory, on average."""
        return self.leaps * (1 + (self._parts - 1) / _FINE_EVERY)

    @property
    def length(self) -> int:
        """Of the next window."""
        return round(_FIRST_WINDOW * _GROWTH**self.windows)

    @property
    def window_calls(self) -> float:
        """Of the next window."""
        return CHAINS * self.length * self.move_calls

    def forecast(self, tolerance: float) -> float:
        """The calls that annealing from this reference would take."""
        return _COST * self.leaps * (min(self.misfit, 1 / FALSE_ALARM) / tolerance) ** 2

    def wants_window(self, tolerance: float, allowance: int) -> bool:
        """Until the chains mix, and then while a window is cheap beside what it may save."""
        is_cheap = self.window_calls < _WINDOW_SHARE * min(self.forecast(tolerance), allowance)
        if self.is_mixing:
            return is_cheap and self.windows < _MOST_WINDOWS
        return not self.is_hopeless

    def trajectories(self, count: int) -> list[tuple[int, int]]:
        """The steps of each, and the parts into which each step is cut.

        The lengths differ, so that none resonates with the target.
        """
        lengths, is_fine = torch.rand(2, count, device="cpu")
        leaps = (self.leaps * (lengths + 1 / 2)).round().clamp(min=1).long()
        parts = torch.where(is_fine < 1 / _FINE_EVERY, self._parts, 1)
        return list(zip(leaps.tolist(), parts.tolist(), strict=True))

    @property
    def _parts(self) -> int:
        """Beyond its draws a hierarchy soon fits so poorly that only short steps get there."""
        return _FINE_PARTS if len(hubs_of(self.reference)) else 1

    def path(self, model: Model) -> Path:
        """From its reference."""
        return Path(model, self.reference, self.cell)


def _are_scouts(starts: Tensor, modes: list[Ensemble]) -> Tensor:
    """Which chains of a search `among` these modes look for others. The first few stay at home."""
    return starts >= ENOUGH_HITS * len(modes)


def usual_calls(tolerance: float) -> float:
    """What this route takes on an everyday hierarchy, before any chain has run."""
    return _USUAL_CALLS + _USUAL_VARIANCE / tolerance**2


def window(model: Model, ensemble: Ensemble) -> tuple[Ensemble, ...]:
    """Run the chains and refit. Groups that stay apart become ensembles of their own."""
    path, is_early = ensemble.path(dataclasses.replace(model, forgives=True)), ensemble.is_early
    history, steps = _run(path, ensemble, ensemble.length)
    is_level = not is_early and has_stopped_rising(history.log_p)
    history = select(history, slice(0 if is_level else len(history.x) // 2, None))

    low, high = mass_bounds(history.x, history.log_white, history.white_grad)
    # The best chain may only be ahead of the others, until they have all arrived.
    heavy = high >= (low.max() if is_level else median(low, 0))
    draws = _tame(_of_chains(history, indices_of(heavy)))
    reference, unseen_misfit = _refitted(ensemble, draws, is_level)
    gain = _steepness(path, draws) / _steepness(Path(model, reference, Cell()), draws)
    # Chains that never moved leave nothing to fit.
    reference, steps = (reference, gain * steps) if gain > 0 else (ensemble.reference, steps)

    alive = indices_of(heavy | (ensemble.windows <= _EARLY))
    history, everyone = _of_chains(history, alive), _filled(alive)
    groups = alive if is_early else groups_of(history.point, history.grad)
    spread = disagreement(moments_of(history, median(history.log_ratio[-1], 0)).mean(1))
    # A straggler that has only just joined the rest is still in the fit.
    is_one_group = bool(heavy.all()) and not (groups.any() or ensemble.groups.any())
    is_settled = ensemble.extent is not None and not _breaks_new_ground(
        reference, draws.x, ensemble.extent
    )
    after = Ensemble(
        chains=select(select(history.draws, -1), everyone),
        reference=reference,
        steps=steps[alive][everyone].clamp(max=LONGEST_STEP),
        groups=groups[everyone],
        ancestors=ensemble.ancestors[alive][everyone],
        cell=ensemble.cell,
        windows=ensemble.windows + 1,
        misfit=unseen_misfit,
        stuck=(ensemble.stuck + 1) * (is_level and bool(spread.max() > _STUCK)),
        duration=_next_duration(ensemble, float(spread.max())) if is_level else ensemble.duration,
        is_mixing=is_level and is_one_group and bool(spread.max() < _MIXING) and is_settled,
        extent=torch.stack(draws.x.aminmax(dim=0)),
    )
    earlier = ensemble.groups[alive]
    lasting = components((groups[:, None] == groups) | (earlier[:, None] == earlier))
    # A chain or two may only be slow, so they get longer to join the rest.
    is_late = is_level and (ensemble.windows >= _LATE or after.stuck >= _MOST_STUCK)
    is_clear = is_late or bool(lasting.bincount()[lasting].min() >= ENOUGH_HITS)
    if is_clear and ensemble.windows > _EARLY and not ensemble.cell.gaussians:
        return _split(after, history.draws, lasting) or (after,)
    return (after,)


def _breaks_new_ground(reference: Reference, x: Tensor, extent: Tensor) -> bool:
    """Whether a hub has spent over one chain's share of its time beyond this extent.

    A reference leads chains only a little further down a funnel than its own draws went. So where
    the last refit opened new ground, the next may too.
    """
    beyond = torch.stack([x < extent[0], x > extent[1]])[..., hubs_of(reference)]
    return bool((CHAINS * beyond.sum(1) > len(x)).any())


def _next_duration(ensemble: Ensemble, disagreement: float) -> float:
    """Along a long direction chains diffuse, so their memory falls with the square of this."""
    factor = math.sqrt(disagreement * ensemble.length / _MEMORY)
    return max(_DURATION, ensemble.duration * min(factor, _GROWTH))


def _refitted(ensemble: Ensemble, draws: Draws, is_level: bool) -> tuple[Reference, float]:
    """The next reference, and the misfit of the last one to these draws."""
    before = misfit(ensemble.reference, draws.x, draws.log_p)
    if ensemble.windows < _EARLY - 1:
        return Gaussian(draws.x.mean(0), fit_diagonal(draws.x, draws.grad)), before.spread
    reference = fit_reference(*draws, ensemble.reference)
    is_worse = is_level and misfit(reference, draws.x, draws.log_p).total > before.total
    return ensemble.reference if is_worse else reference, before.spread


def _of_chains(history: Particles, chains: Tensor) -> Particles:
    return map_fields(lambda part: part[:, chains], history)


def retuned(model: Model, ensemble: Ensemble) -> Ensemble:
    """After a short run under the last reference, whose step nothing has yet tried."""
    ensemble = ensemble._replace(groups=0 * ensemble.groups)
    history, steps = _run(ensemble.path(model), ensemble, _FIRST_WINDOW)
    return ensemble._replace(chains=select(history.draws, -1), steps=steps)


def _run(path: Path, ensemble: Ensemble, length: int) -> tuple[Particles, Tensor]:
    """As many of the states `[n, N]` as memory allows, and the steps as they were tuned."""
    stride = math.ceil(CHAINS * length / path.model.sample_size(_MOST_DRAWS, 2 * path.model.dim))
    particles, steps, kept = path.place(ensemble.chains), ensemble.steps, []
    # Modes may differ in width, so each group has its own step.
    averaging = torch.nn.functional.normalize(
        (ensemble.groups[:, None] == ensemble.groups).to(steps), 1
    )
    steps, rate = (averaging @ steps.log()).exp(), _EARLY_RATE if ensemble.is_early else _RATE
    trajectories = ensemble.trajectories(length)
    while trajectories:
        leaps, parts = trajectories.pop()
        particles, chance, *_ = path.sample(particles, steps, leaps, parts)
        if parts == 1:
            steps = steps * (rate * (averaging @ chance - _ACCEPTANCE)).exp()
            steps = steps.clamp(max=LONGEST_STEP)
        kept += [particles] * (len(trajectories) % stride == 0)
    return stacked(kept), steps


def _filled(members: Tensor) -> Tensor:
    """`[CHAINS]`: places among these, each about as often as any other."""
    return torch.arange(CHAINS, device=members.device) % len(members)


def _tame(history: Particles) -> Draws:
    """`[B]`: its draws, without the few that are still on a cliff."""
    flat = map_fields(lambda part: part.flatten(0, 1), history)
    sizes = flat.ratio_slope
    return select(flat.draws, sizes <= _WILD * (1 + median(sizes, 0)))


def _steepness(path: Path, draws: Draws) -> Tensor:
    """The usual size of a gradient in white coordinates. Steps go as its inverse."""
    return median(path.place(draws).white_grad.norm(dim=1), 0)


def _split(whole: Ensemble, history: Draws, groups: Tensor) -> tuple[Ensemble, ...]:
    """An ensemble for each group, or none if Gaussians cannot tell the groups apart."""
    leaders, labels = groups.unique(return_inverse=True)
    if not 1 < len(leaders) <= MOST_MODES:
        return ()
    members = [indices_of(groups == leader) for leader in leaders]
    parts = [map_fields(lambda part, at=own: part[:, at].flatten(0, 1), history) for own in members]
    gaussians = tuple(fit_gaussian(part.x, part.grad) for part in parts)
    # Flat borders are safer: a wider Gaussian would own the mouth of another mode's funnel.
    centred = concatenated([map_fields(lambda field: field - field.mean(0), one) for one in parts])
    root = fit_root(centred.x, centred.grad)
    alike = tuple(Gaussian(part.x.mean(0), root) for part in parts)
    borders = [one for one in (alike, gaussians) if (Cell(one).owners(history.x) == labels).all()]
    if not borders:
        return ()
    return tuple(
        whole._replace(
            chains=select(select(history, -1), own[_filled(own)]),
            reference=gaussians[index],
            groups=0 * whole.groups,
            cell=Cell(borders[0], index),
            ancestors=whole.ancestors[own[_filled(own)]],
            windows=_EARLY - 1,
            is_mixing=False,
            stuck=0,
        )
        for index, own in enumerate(members)
    )
