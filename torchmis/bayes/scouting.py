"""On a hard shape, climbing through powers of the posterior above 1 while mass remains there.

The neck of a funnel gains its mass only in the last moment before β = 1, and draws that miss it
show no sign of it. It has the highest density, so the climb leads into it.
"""

from torchmis.bayes.ellipses import Ellipses
from torchmis.bayes.fitting import refit
from torchmis.bayes.survey import Survey
from torchmis.bayes.tempering import KEPT_ESS, next_temperature
from torchmis.bayes.window import Evaluated
from torchmis.ops.logspace import effective_size

_HARD_VARIANCE = 1.3
_HIGHEST_POWER, _MAX_STAGES = 2.5, 20


def advance_scout(survey: Survey, points: Evaluated, tolerance: float) -> None:
    """Start the climb, take its next step, or end it."""
    assert survey.fit is not None
    scout, survey.scout, power = survey.scout, None, survey.scout_power
    dim = points.u.shape[1]
    if scout is None and (power > 1 or survey.variance < max(_HARD_VARIANCE, dim / 10)):
        return
    log_density = points.log_density(1)
    points = points._replace(log_prior=0 * log_density, log_likelihood=log_density)
    kept = max(KEPT_ESS * float(effective_size(points.log_weights(power))), 4 * dim)
    power = next_temperature(power, points.log_weights(power), log_density, kept, _HIGHEST_POWER)
    cloud, survey.scout_power = points.cloud(power), power

    above = log_density > cloud.log_weights.exp() @ log_density
    mass_above = float(points.log_weights(1).softmax(0)[above].sum())
    if power == _HIGHEST_POWER or mass_above < tolerance / 4:
        return
    if survey.scout_stages == _MAX_STAGES:
        survey.unexplored = mass_above > 2 * tolerance
        return
    survey.scout = refit(scout or survey.fit, cloud, grow=False)
    survey.done, survey.scout_stages = False, survey.scout_stages + 1


def with_scout(survey: Survey, log_mass: float) -> Ellipses | None:
    """The fit, and any scout's components with this relative mass."""
    if survey.fit is None or survey.scout is None:
        return survey.fit
    return survey.fit.plus(survey.scout._replace(log_mass=survey.scout.log_mass + log_mass))
