"""The usual pilot: importance sampling that follows prior × likelihood^β from β = 0 to 1.

Each stage draws from the pool fitted so far, raises β as far as the points allow, and refits.
"""

import math

from torchmis.bayes import window
from torchmis.bayes.ellipses import Ellipses, free_parameters
from torchmis.bayes.fitting import moments, refit
from torchmis.bayes.pool import PRIOR_SHARE, FittedPool
from torchmis.bayes.posterior import Posterior, floor_below
from torchmis.bayes.scouting import advance_scout, with_scout
from torchmis.bayes.survey import Survey
from torchmis.bayes.tempering import KEPT_ESS, next_temperature
from torchmis.ops.logspace import effective_size
from torchmis.results.pareto import pareto_shape
from torchmis.running.processes import Processes

MAX_DIM = 80

_STAGE_SIZE, _LARGEST_STAGE, _LARGEST_REFINEMENT = 1000, 24_000, 2**16
_MIN_HITS, _MAX_SEARCH = 30, 2**20
_MANY_COMPONENTS, _POINTS_PER_COMPONENT, _MANY_MODES_SIZE = 8, 130, 4200
_EVENNESS, _FEW_DIMENSIONS, _SETTLED_STAGES = 0.3, 4, 7
# Below the first variance of a weight no more components are needed; above the second is a stall.
_GOOD_VARIANCE, _HOPELESS_VARIANCE, _MAX_STALLS = 0.4, 40, 5


class ImportancePilot:
    """Advances a survey until its pool suits `tolerance`, or `max_calls` are spent."""

    def __init__(
        self, posterior: Posterior, processes: Processes, tolerance: float, max_calls: int
    ) -> None:
        self.posterior, self.processes = posterior, processes
        self.tolerance, self.max_calls = tolerance, max_calls
        self.dim = posterior.space.dim
        size = max(_STAGE_SIZE, 4 * free_parameters(self.dim)) if self.dim <= MAX_DIM else 2000
        self.base_size = max(16, min(size, max_calls // 12))

    def __call__(self, survey: Survey) -> None:
        size = min(
            survey.size or self.base_size + min(self.base_size, _STAGE_SIZE),
            self.max_calls - survey.usage.calls,
        )
        if size < 16:
            survey.done = survey.out_of_calls = True
            return
        self._draw(survey, size)
        points = window.pooled(survey.window)
        if survey.fit is None and not self._found_support(survey, points):
            return
        if survey.beta == 1 and survey.scout is None:
            self._plan_refinement(survey, size)
        elif survey.beta < 1 and len(points.u):
            self._raise_temperature(survey, points)
        if not len(points.u) or self.dim > MAX_DIM:
            return
        self._refit(survey, points)
        if survey.beta == 1:
            advance_scout(survey, points, self.tolerance)

    def _pool(self, fit: Ellipses | None, prior_share: float) -> FittedPool:
        return FittedPool(fit, self.posterior.space, _EVENNESS, prior_share)

    def _prior_share(self, survey: Survey) -> float:
        """Where there are many modes there may be more, which only the prior's draws can find."""
        if survey.fit is None or len(survey.fit.means) <= _MANY_COMPONENTS or survey.beta == 1:
            return PRIOR_SHARE
        # In few dimensions they have a good chance, so the second stage is almost all theirs.
        extra = 128 * 0.25**survey.index if self.dim <= _FEW_DIMENSIONS else 0
        return max(PRIOR_SHARE, 4 * 0.5**survey.index, extra)

    def _draw(self, survey: Survey, size: int) -> None:
        """Add a stage to the window, and measure how well its pool did."""
        self.posterior.floor = survey.floor
        source = (with_scout(survey, 0.0), self._prior_share(survey))
        u = self._pool(*source).sample(size)
        log_prior, log_likelihood, usage = self.posterior.shared_parts(u, self.processes)
        survey.usage = survey.usage.plus(usage)
        points = (u, log_prior, log_likelihood)
        survey.window = window.extend(survey.window, source, points, self._pool)

        ordered = window.latest(survey.window).log_weights(survey.beta).sort(descending=True)[0]
        survey.variance = float(size / effective_size(ordered) - 1) if len(ordered) else math.inf
        if len(ordered):
            survey.spread = float(ordered[len(ordered) // 8] - ordered[len(ordered) // 2]) / 1.1
        # A heavy tail of weights that are all small does no harm yet.
        shape = pareto_shape(ordered.cpu(), len(ordered))
        survey.heavy_tailed = shape > 0.7 and survey.variance > _GOOD_VARIANCE

    def _found_support(self, survey: Survey, points: window.Evaluated) -> bool:
        """Draw more and more from the prior until enough points have a likelihood above zero."""
        size = len(survey.window[-1].u)
        if len(points.u) < _MIN_HITS and 2 * size < min(self.max_calls // 3, _MAX_SEARCH):
            survey.size = 2 * size
            return False
        if not len(points.u):
            survey.done = survey.out_of_calls = True
            return False
        first = survey.window[0]
        survey.fit, survey.size = moments(first.u[first.log_prior.isfinite()]), self.base_size
        survey.variance = 1.0
        return True

    def _raise_temperature(self, survey: Survey, points: window.Evaluated) -> None:
        log_weights = points.log_weights(survey.beta)
        ess, least = float(effective_size(log_weights)), self.base_size / 4
        # A pool that fits badly needs more components, and so more points to fit them to.
        wanted = min(_STAGE_SIZE * survey.variance, _LARGEST_STAGE) + self.base_size / 2
        wanted = max(self.base_size, min(wanted, self.max_calls / 8))
        survey.size = int(max(min(wanted, 2 * survey.size), 0.7 * survey.size))
        if survey.variance > _HOPELESS_VARIANCE and survey.size >= int(wanted):
            survey.stalls += 1
            survey.done = survey.stalls > _MAX_STALLS
        if ess > least:
            # A pool that still fits well after many stages can take longer steps.
            settled = survey.index > _SETTLED_STAGES and survey.variance < _GOOD_VARIANCE
            kept = min(0.8, max(KEPT_ESS * (0.7 if settled else 1), least / ess)) * ess
            survey.beta = next_temperature(survey.beta, log_weights, points.log_likelihood, kept)

    def _plan_refinement(self, survey: Survey, size: int) -> None:
        """Stages that double spend about as much on the fit as the estimate will then need."""
        survey.size = 2 * size
        needed = survey.variance / self.tolerance**2
        good = needed < 3 * survey.size and survey.variance < size / 100
        survey.done = (good and not survey.heavy_tailed) or survey.size > _LARGEST_REFINEMENT
        survey.done |= self.dim > MAX_DIM

    def _refit(self, survey: Survey, points: window.Evaluated) -> None:
        start, cloud = with_scout(survey, -2.0), points.cloud(survey.beta)
        assert start is not None
        grow = survey.variance > max(_GOOD_VARIANCE, self.dim / 20) and survey.scout is None
        survey.fit = refit(start, cloud, grow)
        # A mode of little mass is lost unless every stage gives it some points.
        wanted = min(_POINTS_PER_COMPONENT * len(survey.fit.means), _MANY_MODES_SIZE)
        survey.size = max(survey.size, min(wanted, self.max_calls // 12))
        if self.posterior.space.has_prior:
            matters = cloud.log_weights > -10 - math.log(len(cloud.u))
            survey.floor = floor_below(points.log_prior[matters])
