"""Do the searches and the estimate agree? Each may have seen what the other missed."""

import math

from torchmis.adaptive.integrate import Estimate
from torchmis.densities.sample import Sample
from torchmis.estimators.findings import Finding
from torchmis.model.model import Model
from torchmis.search.exploration import TEMPERING, Exploration, PilotSample
from torchmis.search.prior_draws import PRIOR_DRAWS
from torchmis.settings import FAR_TOO_HIGH


def check_searches(model: Model, exploration: Exploration, estimate: Estimate) -> Finding | None:
    """Tempering and the prior's draws each give a rough log Z, which may not be far higher."""
    pilots, draws = list(exploration.pilots), exploration.draws
    if len(draws.x):
        sample = Sample.of(draws.x, draws.log_likelihood, draws.log_likelihood)
        pilots.append(PilotSample(PRIOR_DRAWS, sample, exploration.rough_log_z))
    too_high = estimate.result.log_z + FAR_TOO_HIGH
    for source, sample, log_z, _ in pilots:
        if log_z is None or log_z <= too_high:
            continue
        x = model.space.convert(sample.x, estimate.pool.model.space)
        leads = sample._replace(x=estimate.pool.proposal.fold(x))
        if _beside_the_estimate(estimate, leads, log_z) > too_high:
            text = (
                f"The search by {source} put log Z near {log_z:.1f}, far above the estimate, which "
                "has therefore missed mass. Raise effort and max_calls, or reparameterise."
            )
            searches = () if exploration.is_tempered else (TEMPERING,)
            return Finding(text, leads=leads, searches=searches)
    return None


def check_highest_draw(
    model: Model, exploration: Exploration, estimate: Estimate
) -> Finding | None:
    """A pool that drifts to a mode which the searches missed has no way to find its siblings."""
    if exploration.modes_mislead or not model.is_whole:
        return None
    sample = estimate.sample.converted(estimate.pool.model, model)
    log_p = sample.points(model).log_density()
    is_above = log_p.isfinite() & (log_p > exploration.modes.log_p.max() + FAR_TOO_HIGH)
    if not is_above.any():
        return None
    return Finding(
        "Some draws lie far above every mode that the searches found, so those may have missed "
        "others. Raise effort and max_calls."
    )


def _beside_the_estimate(estimate: Estimate, sample: Sample, log_z: float) -> float:
    """The log-mass of a sample, by the balance heuristic over its own source and the estimate's.

    A lucky draw where the estimate has many then counts for no more than one of those.
    """
    pool = estimate.pool
    as_one_of_those = pool.log_weights(sample.points(pool.model)) - math.log(estimate.num_draws)
    inverse = (-sample.log_weights - log_z).logaddexp(-as_one_of_those.nan_to_num(math.inf))
    return float((-inverse).logsumexp(0))
