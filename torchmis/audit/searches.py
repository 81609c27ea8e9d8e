"""Did a search see more mass than the estimate? Tempering and the prior's draws each give a Z."""

from torchmis.adaptive.integrate import Estimate
from torchmis.densities.sample import Sample
from torchmis.estimators.findings import Finding
from torchmis.model.model import Model
from torchmis.search.exploration import TEMPERING, Exploration, PilotSample
from torchmis.search.prior_draws import PRIOR_DRAWS
from torchmis.settings import FAR_TOO_HIGH


def check_searches(model: Model, exploration: Exploration, estimate: Estimate) -> Finding | None:
    """Compare those rough values of log Z with the estimate."""
    pilots, draws = list(exploration.pilots), exploration.draws
    if len(draws.x):
        sample = Sample.of(draws.x, draws.log_likelihood, draws.log_likelihood)
        pilots.append(PilotSample(PRIOR_DRAWS, sample, exploration.rough_log_z))
    for source, sample, log_z, _ in pilots:
        if log_z is not None and log_z > estimate.result.log_z + FAR_TOO_HIGH:
            text = (
                f"The search by {source} put log Z near {log_z:.1f}, far above the estimate, which "
                "has therefore missed mass. Raise effort and max_calls, or reparameterise."
            )
            x = model.space.convert(sample.x, estimate.pool.model.space)
            searches = () if exploration.is_tempered else (TEMPERING,)
            leads = sample._replace(x=estimate.pool.proposal.fold(x))
            return Finding(text, leads=leads, searches=searches)
    return None
