"""Running all the checks, and turning their findings into a start for another attempt."""

import contextlib
from collections.abc import Callable

import torch

from torchmis.adaptive.integrate import Estimate
from torchmis.adaptive.proposal import Proposal
from torchmis.audit.edges import check_edges
from torchmis.audit.far_tails import check_far_tails
from torchmis.audit.known_modes import check_fit_of_modes, check_known_modes
from torchmis.audit.searches import check_highest_draw, check_searches
from torchmis.audit.tails import check_tails
from torchmis.audit.unseen_modes import check_unseen_modes
from torchmis.audit.weights import check_failures, check_floor, check_limits, check_pareto_k
from torchmis.densities.sample import Sample
from torchmis.estimators.findings import Finding
from torchmis.model.model import Model
from torchmis.running.account import LimitReachedError
from torchmis.search.artefacts import without_artefacts
from torchmis.search.exploration import Exploration
from torchmis.search.multistart import with_news
from torchmis.search.optimise import LEADS, optimise_from
from torchmis.search.scans import SCANS

CHECKS: tuple[Callable[[Model, Exploration, Estimate], Finding | None], ...] = (
    check_known_modes,
    check_fit_of_modes,
    check_tails,
    check_far_tails,
    check_unseen_modes,
    check_searches,
    check_highest_draw,
    check_pareto_k,
    check_limits,
    check_floor,
    check_failures,
    check_edges,
)


def check(model: Model, exploration: Exploration, estimate: Estimate) -> tuple[Finding, ...]:
    """The findings of all the checks. One that could not run is a finding too."""
    findings = []
    for each in CHECKS if len(estimate.sample.x) else ():
        try:
            findings.append(each(model, exploration, estimate))
        except LimitReachedError as limit:
            findings.append(Finding(f"{limit} ran out before the estimate was checked. Raise it."))
    return tuple({finding.text: finding for finding in findings if finding is not None}.values())


def learn(
    model: Model, exploration: Exploration, estimate: Estimate, findings: tuple[Finding, ...]
) -> tuple[Exploration, Proposal]:
    """The searches to run next, and the proposal with a sample that shows what it lacks."""
    pool = estimate.pool
    samples = [finding.leads for finding in findings if finding.leads is not None]
    samples += [estimate.sample.truncated()]
    samples = [sample for sample in samples if len(sample.x)]
    wanted = tuple(name for finding in findings for name in finding.searches)
    exploration = exploration._replace(wanted=wanted + exploration.unfinished)
    if exploration.unfinished:  # there is room for them now
        exploration = exploration._replace(findings=(), unfinished=())
    if not samples:
        return exploration, pool.proposal
    # Leads are few, but they are what the refit is for.
    x, log_weights, log_likelihood = map(torch.cat, zip(*samples, strict=True))
    sample = Sample.of(x, log_likelihood, log_weights)
    if not exploration.modes_mislead:
        points = sample.points(pool.model)
        worst = pool.log_weights(points).topk(min(LEADS, len(sample.x))).indices
        rows = torch.cat([worst, points.log_density().argmax()[None]])
        with contextlib.suppress(LimitReachedError):
            starts = pool.model.space.convert(sample.x[rows], model.space)
            found = optimise_from(model, exploration, starts)
            exploration = with_news(
                model, exploration, without_artefacts(model, exploration, found)
            )
    if SCANS.name in exploration.done and not exploration.modes.scanned[0]:
        exploration = exploration._replace(wanted=(*exploration.wanted, SCANS.name))
    return exploration, pool.proposal._replace(sample=sample)
