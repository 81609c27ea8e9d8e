"""Whether a run goes by way of a hierarchy's shared values, as a step that a checkpoint holds."""

import functools
import itertools

from torchmis.estimators.findings import Finding, stopped_early
from torchmis.hamiltonian.warm_up import usual_calls
from torchmis.latent.plan import LatentPlan
from torchmis.latent.trial import find_plan
from torchmis.model.model import Model
from torchmis.running.account import LimitReachedError
from torchmis.search.exploration import Exploration

_FEWEST_DIMENSIONS = 10  # below which the whole model is cheap enough
_SHARE = 0.5  # of the limits on calls and time
_USELESS = 4.0  # the variance of a log-weight


def find_structure(model: Model, exploration: Exploration) -> LatentPlan | Finding | None:
    """A plan, or `None` if none helps, or a finding of mass that another route might miss."""
    journal, traits = model.journal, model.traits
    smooth = traits.differentiable and not traits.noisy and model.periods is None
    if not (smooth and model.dim >= _FEWEST_DIMENSIONS and exploration.is_unsampled):
        return next(iter(exploration.findings), None)
    for look in itertools.count(1):
        # A run that goes on from a finished one may have wider limits.
        is_earlier = journal.has(name := f"structure {look}") and journal.was_closed
        found = journal.step(name, functools.partial(_look, model, exploration))
        if not (isinstance(found, Finding) and is_earlier):
            break
    return found


def _look(model: Model, exploration: Exploration) -> LatentPlan | Finding | None:
    try:
        with model.account.up_to(_SHARE):
            plan = find_plan(model, exploration.draws.x, usual_calls(model.tolerance))
    except LimitReachedError as limit:
        return stopped_early(f"{limit} ran out while looking for structure")
    if plan is None or plan.variance < _USELESS:
        return plan
    return next(iter(plan.findings), None)
