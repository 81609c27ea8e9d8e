"""Finding a plan: an exact one if the latent values are Gaussian, and else the best in a trial."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.bayes.explore.derivatives import resolution
from torchmis.bayes.explore.exploration import Exploration
from torchmis.bayes.explore.legs import Terrain, ascend
from torchmis.bayes.explore.summits import Summits
from torchmis.bayes.fit.trial import CHECKED_ESS
from torchmis.bayes.latent.annealed import Annealed, mean_shift
from torchmis.bayes.latent.joint import Frame, Joint, Span
from torchmis.bayes.latent.layout import Layout
from torchmis.bayes.latent.marginal import Marginal
from torchmis.bayes.latent.newton import Effort, Peaks, find_peaks
from torchmis.bayes.latent.plan import Plan, Trend
from torchmis.bayes.latent.profiles import GRIDS, Profiles, leads_of
from torchmis.bayes.latent.split import layouts_at
from torchmis.bayes.model.ledger import LimitReachedError
from torchmis.bayes.model.model import Model, Points

_FEWEST_DIMENSIONS = 24
_SHARE = 0.3  # of the limits on calls and time
_ORDINARY = 0.3  # how far from the prior's centre to look, in its deviations
_PLACES, _STARTS = 8, 4  # of the shared values, and of the latent ones at each
_SPANNED, _TURNS, _CENTRING = 16, 4, 256
_PILOT_DRAWS, _TRIAL_DRAWS, _RESTARTS = 16, 24, 16
_PATIENT = Effort(50)
_LADDER = ((0, 0.7), (3, 0.7), (8, 0.6), (20, 0.5), (50, 0.4), (125, 0.3))
_GOOD, _USELESS = 1.0, 4.0  # variances of a log-weight
_LARGE = 1000  # dimensions, in which even a useless plan is better than none


class _Pilot(NamedTuple):
    """A summit of the marginal."""

    x: Tensor  # [2, d]: with the latent values at their peak, and drawn
    top: float
    root: Tensor  # [p, p], of the shared values' covariance


def may_have_structure(model: Model, exploration: Exploration) -> bool:
    """Whether to look. That takes exact gradients, and a posterior that is not yet known."""
    smooth = model.traits.differentiable and not model.traits.noisy and model.periods is None
    return smooth and model.dim >= _FEWEST_DIMENSIONS and exploration.is_unvisited


def find_plan(model: Model, exploration: Exploration) -> Plan | None:
    """`None` if the model has no structure that helps."""
    try:
        with model.ledger.up_to(_SHARE):
            plan = _best_plan(model, exploration.draws.x)
    except LimitReachedError:
        return None
    if plan is None or (plan.variance < _USELESS and not plan.stalls):
        return plan
    stall = "no proposal fits the latent values for given shared ones"
    return plan._replace(stalls=(*plan.stalls, stall)) if model.dim > _LARGE else None


def _best_plan(model: Model, draws: Tensor) -> Plan | None:
    # Rounded, so that equal priors get equal numbers, and standard normal ones stay as they are.
    spread = model.traits.spread.log2().round().exp2()
    centre = (draws[:_CENTRING].sort(0).values.chunk(2)[1][0] / spread).round() * spread
    every = torch.arange(model.dim, device=centre.device)
    prior = Frame(Layout.dense(every[:0], every), centre, spread, spread)
    layouts = layouts_at(model, prior, _near(centre, _ORDINARY * spread, 2))
    frames = [_framed(prior, layout) for layout in layouts]
    for frame in frames:
        if (exact := _exact(model, frame, draws)) is not None:
            return _from_centre(exact)
    if not frames:
        return None
    # Links may be absent at one point, and eigenvectors turn. So look again at the posterior.
    pilot, shared, best = None, layouts[0].shared, None
    for _ in range(1 if layouts[0].basis is None else _TURNS):
        before, pilot = pilot, _pilot(model, _framed(prior, layouts[:2][-1]), pilot)
        layouts = layouts_at(model, prior, pilot.x, shared)
        if not layouts or (before is not None and abs(pilot.top - before.top) < 1):
            break
    assert pilot is not None
    for layout in layouts:
        plan = _tried(model, _framed(prior, layout), pilot, draws)
        best = plan if best is None or plan.variance < best.variance else best
        if best.variance < _GOOD or best.stalls:
            break
    return best


def _near(centre: Tensor, spread: Tensor, count: int) -> Tensor:
    return centre + spread * torch.randn_like(centre.expand(count, -1))


def _framed(prior: Frame, layout: Layout) -> Frame:
    return prior._replace(
        layout=layout, widths=torch.randn_like(prior.centre[layout.latent]).sign()
    )


def _from_centre(frame: Frame) -> Plan:
    return Plan(frame, Trend.constant(0 * frame.widths, len(frame.layout.shared)), _PATIENT)


def _exact(model: Model, frame: Frame, draws: Tensor) -> Frame | None:
    """The frame for a Gaussian, if one step of Newton's finds the same mass from any start."""
    frame, shared = frame._replace(linear=True), frame.layout.shared
    places = _near(frame.centre[shared], 2 * _ORDINARY * frame.spread[shared], _SPANNED)

    def agrees(frame: Frame, count: int, repeats: int) -> bool:
        starts = frame.latent(
            draws[torch.arange(count * repeats, device=draws.device) % len(draws)]
        )
        at = places[:count].repeat(repeats, 1)
        peaks = find_peaks(Joint(model, frame), at, starts, _PATIENT)
        masses = peaks.log_mass.view(repeats, count)
        gains = (peaks.slope * (peaks.w - starts)).sum(1).view_as(masses).amax(0)
        return bool((masses.std(0) < 0.01 + resolution(model) ** 0.6 * gains).all())

    if not agrees(frame, 1, 2):
        return None
    if frame.price > 2 and agrees(spanned := _spanned(model, frame, places), _PLACES, _STARTS):
        return spanned
    return frame if agrees(frame, _PLACES, _STARTS) else None


def _spanned(model: Model, frame: Frame, places: Tensor) -> Frame:
    places = places[torch.randperm(len(places))].lerp(places, 0.5)  # not those of the test
    columns = Joint(model, frame).measure(places, 0 * frame.widths.expand(len(places), -1))[2]
    flat = torch.nn.functional.normalize(columns.flatten(1).nan_to_num(0, 0, 0))
    _, values, axes = torch.linalg.svd(flat, full_matrices=False)
    columns = axes[values > resolution(model) ** 0.7].unflatten(1, columns.shape[1:])
    mix = 1 + torch.rand_like(columns[0, :, 0])
    return frame._replace(span=Span(columns, mix, (mix @ columns).pinverse()))


def _pilot(model: Model, frame: Frame, last: _Pilot | None) -> _Pilot:
    """One climb on Laplace's marginal, from the last pilot or from the best of a few draws."""
    shared, plan, joint = frame.layout.shared, _from_centre(frame), Joint(model, frame)
    root = _ORDINARY * frame.spread[shared].diag()
    if last is None:
        places = _near(frame.centre[shared], 2 * root.diag(), _PILOT_DRAWS)
        heights = plan._replace(effort=Effort(4)).log_mass(joint, places)
        at = places[heights.nan_to_num(-math.inf).argmax()][None]
    else:
        at, root = last.x[:1, shared], last.root
    plan = plan._replace(start=Trend.constant(plan.peaks(joint, at).w[0], len(shared)))
    marginal = Marginal.over(model, plan)
    none = Summits.none(marginal)
    terrain = Terrain.of(marginal, Exploration(Points(*none[:3]), 0, none))
    _, ends, strays = ascend(terrain, none, at, root[None], torch.ones_like(shared[:1]))
    if len((ends := ends.plus(marginal, strays)).x):
        at, root = ends.x, ends.factors[0]
    peaks = plan.peaks(joint, at)
    w = torch.cat([peaks.w, peaks.w + peaks.factor.colour(torch.randn_like(peaks.w))])
    root = root / (root.norm(dim=1) / frame.spread[shared]).clamp(min=1)[:, None]
    return _Pilot(frame.points(at.repeat(2, 1), w), float(peaks.log_mass), root)


def _tried(model: Model, frame: Frame, pilot: _Pilot, draws: Tensor) -> Plan:
    """The proposal that needs the fewest calls, for shared values near the pilot's."""
    (x, top, root), at = pilot, pilot.x[:1, frame.layout.shared]
    first = find_peaks(Joint(model, frame), at, frame.latent(x[:1]), _PATIENT)
    widths = (first.factor.log_volumes[0].exp() / math.sqrt(2 * math.pi)).clamp(max=1)
    joint = Joint(model, frame := frame._replace(widths=frame.widths * widths))
    noise = torch.randn_like(at.expand(_TRIAL_DRAWS + 2 * len(root), -1))
    shared = at + noise @ root.mT
    peaks = find_peaks(joint, shared, first.w.expand(len(shared), -1), _PATIENT)
    line = Trend(at[0], root.inverse(), at)
    effort = Effort(
        min(_PATIENT.iterations, 4 + 2 * int(peaks.iterations.double().quantile(0.75))), top
    )
    plain = Plan(frame, line.fitted(shared, peaks.w), effort)

    starts = frame.latent(draws[:_RESTARTS])
    others = find_peaks(joint, at.expand(len(starts), -1), starts, _PATIENT)
    apart = ((others.w - first.w).abs() > widths).any(1)
    several = bool((apart & (others.iterations <= _PATIENT.iterations)).any())
    several |= bool((others.log_mass > first.log_mass + 1).any())
    best = plain._replace(variance=math.inf, stalls=("latent values have several modes",) * several)

    def calls(plan: Plan) -> float:
        growth = math.exp(min(plan.variance, 100))
        price = plan.proposal.price(frame) + frame.price * float(peaks.iterations.double().mean())
        # Profiles across the prior serve the searches too.
        draws = max(CHECKED_ESS * growth, (growth - 1) / model.tolerance**2)
        return price * (draws + 3 * CHECKED_ESS * plan.is_across)

    for proposal in _proposals(joint, shared, peaks, several):
        plan = plain._replace(proposal=proposal)
        if calls(plan) > calls(best):
            continue
        smooth = plan.log_mass(joint, shared) if plan.is_across else peaks.log_mass
        errors = (plan.draw(joint, shared, peaks)[1] - smooth)[:, None]
        if not errors.isfinite().all():
            continue
        correction = line.fitted(shared, errors)
        variance = float((errors - correction(shared)).square().sum()) / (
            len(shared) - len(root) - 1
        )
        plan = plan._replace(
            correction=line.fitted(shared, errors + variance / 2), variance=variance
        )
        best = plan if calls(plan) < calls(best) else best
    return best


def _proposals(
    joint: Joint, shared: Tensor, peaks: Peaks, several: bool
) -> Iterator[Annealed | Profiles]:
    """Only profiles across the prior can be trusted with several modes."""
    shift = None if several else mean_shift(joint, shared, peaks)
    annealed = [Annealed(*rung, shift) for rung in _LADDER if not several]
    yield from annealed[:1]
    if joint.frame.layout.is_separate:
        leads = leads_of(joint, shared[:1], peaks.w[:1])
        near = leads.all() and not several
        yield from (Profiles(leads, grid) for grid in range(0 if near else 1, len(GRIDS)))
    yield from annealed[1:]
