"""Finding a plan: an exact one if the latent values are Gaussian, and else the best in a trial."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchmis.estimators.findings import stopped_early
from torchmis.latent.annealed import AnnealedGaussian, mean_shift
from torchmis.latent.exact import as_gaussian
from torchmis.latent.far_peaks import far_peaks
from torchmis.latent.joint import Frame, Joint
from torchmis.latent.layout import Layout
from torchmis.latent.newton import PATIENT, NewtonLimits, Peaks, find_peaks
from torchmis.latent.pilot import ORDINARY, SharedPeak, find_pilot
from torchmis.latent.plan import LatentPlan, Trend
from torchmis.latent.profiles import GRIDS, Profiles, leads_of
from torchmis.latent.split import layouts_at
from torchmis.model.model import Model
from torchmis.ops.floats import LEAST_LOG
from torchmis.settings import CHECKED_ESS

_CENTRING, _RESTARTS = 256, 32  # draws of the prior
_WORTH_A_TRIAL = 24  # dimensions
_LADDER = ((0, 0.7), (3, 0.7), (8, 0.6), (20, 0.5), (50, 0.4), (125, 0.3))  # steps, and their angle
_SPARE_STEPS = 4  # of Newton's, beyond twice the usual number
_SEARCHES = 3  # their calls, in those of the least estimate
_POINTS, _VARIANCE = 3000, 0.5  # of the shared values: for the searches, and of one's weight
# Times a trial's variance of the log-weights. The weights' tail is heavier than a log-normal's, and
# holds mass that a short estimate misses without a sign.
_HEAVIER = 3
_HESSIANS = 8  # that each takes in all, unless the latent values are Gaussian


def find_plan(model: Model, draws: Tensor, most_calls: float) -> LatentPlan | None:
    """The best there is, from these draws of the prior, unless it would take too many calls."""
    # Rounded, so that equal priors get equal numbers, and standard normal ones stay as they are.
    spread = model.traits.spread.log2().round().exp2()
    centre = (draws[:_CENTRING].sort(0).values.chunk(2)[1][0] / spread).round() * spread
    every = torch.arange(model.dim, device=centre.device)
    prior = Frame(Layout.dense(every[:0], every), centre, spread, spread)
    x = centre + ORDINARY * spread * torch.randn_like(centre.expand(2, -1))
    frames = [_framed(prior, layout) for layout in layouts_at(model, prior, x)]
    most_cost = most_calls / (_POINTS + _VARIANCE / model.tolerance**2)
    for frame in frames:
        if (exact := as_gaussian(model, frame, draws)) is not None and exact.cost < most_cost:
            return LatentPlan.from_centre(exact)

    def pays(layouts: list[Layout]) -> bool:
        is_sparse = len(layouts) == 1 and layouts[0].basis is None
        return is_sparse and _HESSIANS * (1 + layouts[0].num_colours) < most_cost

    if model.dim < _WORTH_A_TRIAL or not pays([frame.layout for frame in frames]):
        return None
    # Links may be absent at one point, so look again at the posterior.
    pilot = find_pilot(model, frames[0])
    layouts = layouts_at(model, prior, pilot.x, frames[0].layout.shared)
    if not pays(layouts):
        return None
    return _tried(model, _framed(prior, layouts[0]), pilot, draws, most_calls)


def _framed(prior: Frame, layout: Layout) -> Frame:
    signs = torch.randn_like(prior.centre[layout.latent]).sign()
    return prior._replace(layout=layout, widths=signs)


def _tried(
    model: Model, frame: Frame, pilot: SharedPeak, draws: Tensor, most_calls: float
) -> LatentPlan | None:
    """The proposal that needs the fewest calls, for shared values near the pilot's.

    Chains cannot cross between the modes of latent values, so then any cost is worth paying.
    """
    (x, top, root, shared), at = pilot, pilot.x[:1, frame.layout.shared]
    first = find_peaks(Joint(model, frame), at, frame.latent(x[1:]), PATIENT)
    widths = (first.factor.log_volumes[0].exp() / math.sqrt(2 * math.pi)).clamp(max=1)
    joint = Joint(model, frame := frame._replace(widths=frame.widths * widths))
    peaks = find_peaks(joint, shared, frame.latent(x[1].expand(len(shared), -1)), PATIENT)
    line = Trend(at[0], root.inverse(), at)
    usual = int(peaks.iterations.double().quantile(3 / 4))
    limits = NewtonLimits(min(PATIENT.iterations, _SPARE_STEPS + 2 * usual), top)
    laplace = LatentPlan(frame, line.fitted(shared, peaks.w), limits)

    same = at.expand(len(draws[:_RESTARTS]), -1)
    others = find_peaks(joint, same, frame.latent(draws[:_RESTARTS]), PATIENT)
    # One that did not arrive may be on its way to another peak, which this layout does not suit.
    several = bool(((others.w - first.w).abs() > widths).any())
    several |= bool((others.log_mass > first.log_mass + 1).any())
    has_far_peak, is_out_of_reach = far_peaks(joint, at, first.w)
    several |= has_far_peak
    findings = (stopped_early("latent values have several modes"),) if has_far_peak else ()
    best = laplace._replace(variance=math.inf, findings=findings)
    if is_out_of_reach:
        return best

    def cost(plan: LatentPlan) -> float:
        return plan.proposal.cost(frame) + frame.cost * float(peaks.iterations.double().mean())

    def calls(plan: LatentPlan) -> float:
        growth = math.exp(min(_HEAVIER * plan.variance, -LEAST_LOG))
        # Profiles across the prior serve the searches too.
        draws = max(CHECKED_ESS * growth, (growth - 1) / model.tolerance**2)
        return cost(plan) * (draws + _SEARCHES * CHECKED_ESS * plan.is_across)

    for proposal in _proposals(joint, shared, peaks, several):
        plan = laplace._replace(proposal=proposal)
        if calls(plan) > calls(best):
            continue
        if (
            several
            and isinstance(proposal, Profiles)
            and proposal.starves(joint, at, first, others)
        ):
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
    return best if several or cost(best) * _POINTS * len(root) + calls(best) < most_calls else None


def _proposals(
    joint: Joint, shared: Tensor, peaks: Peaks, several: bool
) -> Iterator[AnnealedGaussian | Profiles]:
    """Only profiles across the prior can be trusted with several modes."""
    shift = None if several else mean_shift(joint, shared, peaks)
    annealed = [AnnealedGaussian(*rung, shift) for rung in _LADDER if not several]
    yield from annealed[:1]
    if joint.frame.layout.is_separate:
        leads = leads_of(joint, shared[:1], peaks.w[:1])
        near = leads.all() and not several
        yield from (Profiles(leads, grid) for grid in range(0 if near else 1, len(GRIDS)))
    yield from annealed[1:]
