"""The route by Hamiltonian chains, from whatever the searches have found."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from torchmis.adaptive.laplace import weighty
from torchmis.adaptive.reach import has_chains
from torchmis.bayes.answer.modes import Modes
from torchmis.bayes.answer.report import report
from torchmis.estimators.findings import Finding, stopped_early
from torchmis.hamiltonian.method import anneal, warm_up
from torchmis.hamiltonian.outcome import highest_points, result_of
from torchmis.hamiltonian.warm_up import CHAINS, MOST_MODES, Ensemble
from torchmis.model.model import Model
from torchmis.ops.shapes import indices_of
from torchmis.results.result import Result
from torchmis.running.account import LimitReachedError
from torchmis.search import rays
from torchmis.search.beyond import BEYOND, rays_from
from torchmis.search.exploration import Exploration
from torchmis.search.stopping import saturated
from torchmis.settings import ENOUGH_HITS, FAR_TOO_HIGH

_FEW_DIMENSIONS = 20  # in which a better fit beats annealing
_RAYS, _ON_A_RAY = 4, 64  # that are followed closely, and the points on each


def suits_chains(model: Model, exploration: Exploration) -> bool:
    """Whether this route is open to the model, and may be its best."""
    has_starts = len(exploration.draws.x) > 0 or bool(exploration.pilots)
    is_smooth = has_chains(model) and model.periods is None
    return has_starts and is_smooth and model.dim > _FEW_DIMENSIONS


def by_chains(
    model: Model, exploration: Exploration, known: Sequence[Finding] = ()
) -> Iterator[Result]:
    """The result, if the limits allow one. `known` is what earlier steps hold against any."""
    journal, findings = model.journal, [*known, *exploration.findings]
    starts = journal.step("starts of the chains", partial(_starts, model, exploration))
    # Where the optimisations are a guide, they have looked for modes from more starts.
    draws = exploration.draws.x[: None if exploration.modes_mislead else 0]
    ensembles = warm_up(model, starts, "chains", draws)
    if ensembles and model.space.has_prior and BEYOND.name not in exploration.done:
        try:
            work = partial(_beyond, model, exploration, [one for _, one in ensembles])
            if len(starts := journal.step(f"rays after {ensembles[-1][0]}", work)):
                ensembles = warm_up(model, starts, f"chains beyond {ensembles[-1][0]}", draws)
        except LimitReachedError as limit:
            findings.append(stopped_early(f"{limit} ran out during the search by {BEYOND.name}"))
    if len(ensembles) > 1:  # so chains do not cross between modes
        findings += _left_out(model, exploration)
    annealed = anneal(model, ensembles)
    journal.close()
    if annealed.modes:
        yield report(model, result_of(model, annealed), findings, Modes(*highest_points(annealed)))


def _starts(model: Model, exploration: Exploration) -> Tensor:
    """`[B, d]`: the heaviest modes, points of any sample, and draws of the prior for the rest."""
    modes, samples = exploration.modes, [pilot.sample for pilot in exploration.pilots[-1:]]
    # Without a prior there is nowhere else to start.
    count = CHAINS // 2 if len(exploration.draws.x) else CHAINS
    parts = [sample.x[sample.resampled(count)] for sample in samples]
    if exploration.starts is not None:
        parts.insert(0, exploration.starts[:MOST_MODES].repeat(ENOUGH_HITS, 1))
    if not exploration.modes_mislead:  # as the neck of a funnel would
        tops = weighty(model, modes).x[:MOST_MODES]
        parts.insert(0, tops.repeat(ENOUGH_HITS, 1))
        parts += [tops.repeat(CHAINS, 1)] * saturated(model, modes)
    # The best half: the rest would only take longer to arrive.
    draws = exploration.draws
    best = draws.log_density().topk(math.ceil(len(draws.x) / 2)).indices
    parts.append(draws.x[best[torch.randperm(len(best), device=best.device)[:CHAINS]]])
    return torch.cat(parts)[:CHAINS]


def _left_out(model: Model, exploration: Exploration) -> list[Finding]:
    """A finding, if known modes that matter had no chain."""
    share = float(exploration.modes.log_mass.softmax(0)[MOST_MODES:].sum())
    if exploration.modes_mislead or share < model.tolerance / 2:
        return []
    text = (
        f"The chains follow {MOST_MODES} modes, but others were found that hold about {share:.0%} "
        "of Z, so log_z is too low. Raise max_calls, or narrow the prior to fewer modes."
    )
    return [Finding(text)]


def _beyond(model: Model, exploration: Exploration, ensembles: list[Ensemble]) -> Tensor:
    """New starts beside the old, if the density rises after a valley on a ray out of the prior.

    Only those on which the likelihood rises the most are followed closely.
    """
    x = torch.stack([ensemble.chains.x for ensemble in ensembles], 1).flatten(0, 1)
    model = dataclasses.replace(model, forgives=True)
    origin = model.evaluate(x[:1])
    found = rays_from(model, exploration, origin, origin.x - exploration.draws.x.mean(0))
    heights = found.log_likelihood.where(rays.rises(found), -math.inf).amax(1)
    risen = heights.topk(min(_RAYS, int(heights.isfinite().sum()))).indices
    ends = found.x[risen, found.log_density()[risen].isfinite().sum(1) - 1]
    lines = origin.x.lerp(ends[:, None], torch.linspace(0, 1, _ON_A_RAY).to(x)[:, None])
    log_p = model.evaluate(lines.flatten(0, 1)).log_density().view(-1, _ON_A_RAY)
    ahead, places = (part.flip(1) for part in log_p.flip(1).cummax(1))
    depths, valleys = (ahead.minimum(log_p.cummax(1).values) - log_p).nan_to_num(0, 0).max(1)
    chosen = indices_of(depths > FAR_TOO_HIGH)
    leads = lines[chosen, -1 - places[chosen, valleys[chosen]]]
    # Among the prior's draws the chains have looked already.
    low, high = torch.cat([exploration.draws.x, x]).aminmax(dim=0)
    leads = leads[((leads < low) | (leads > high)).any(1)].repeat(ENOUGH_HITS, 1)
    return torch.cat([leads, x])[:CHAINS] if len(leads) else leads
