"""The estimate itself: fresh draws from the frozen pool, in rounds sized by those before."""

import dataclasses
import math

from torch import Tensor

from torchmis.bayes.designs import MARGIN, Design, annealed_design, plain_design
from torchmis.bayes.ellipses import Ellipses
from torchmis.bayes.em import Cloud
from torchmis.bayes.fitting import refit
from torchmis.bayes.pilot import MAX_DIM
from torchmis.bayes.pool import FittedPool
from torchmis.bayes.posterior import Posterior
from torchmis.bayes.survey import Survey
from torchmis.proposals.components import Components
from torchmis.proposals.mixture import Mixture
from torchmis.results.diagnostics import log_mean_and_error
from torchmis.results.result import Result
from torchmis.results.summarise import summarise
from torchmis.results.tally import Tally, Usage
from torchmis.running.blocks import run_replicates
from torchmis.running.run import Run

_ADVICE = "Lower tolerance, raise max_calls, or reparameterise the model to a simpler shape."
_EVENNESS = 0.2
_MAX_RESTARTS, _MAX_GROWTH = 2, 4


@dataclasses.dataclass
class Production:
    """Runs the estimate, and counts its calls on top of the pilots' in `usage`."""

    run: Run
    posterior: Posterior
    tolerance: float
    max_calls: int
    usage: Usage
    kernels: Components | None = None
    """Further components for the pool, one around each of the user's posterior draws."""

    def __call__(self, survey: Survey) -> Result:
        """The result, with its samples still in unconstrained coordinates."""
        self.posterior.floor, fit, variance = survey.floor, survey.fit, survey.variance
        for attempt in range(_MAX_RESTARTS + 1):
            pool = FittedPool(fit, self.posterior.space, _EVENNESS)
            mixture, name = pool.mixture(self.kernels), f"estimate {attempt + 1}"
            capacity = self.run.budget.capacity(mixture.pool.components)
            design = self._design(mixture, survey, variance)
            may_restart = (
                attempt < _MAX_RESTARTS
                and design.plan is None
                and self.posterior.space.dim <= MAX_DIM
            )
            tally = self._rounds(name, design, capacity, _MAX_GROWTH if may_restart else math.inf)
            result = summarise(
                tally._replace(usage=self.usage), *design[:2], self.run.seed, capacity, _ADVICE
            )
            result = _doubted(result) if design.plan is None else result
            settled = result.reliable and result.std_error <= self.tolerance
            spent = self._calls_left() < 2 * tally.usage.calls
            if fit is None or settled or spent or not may_restart or not tally.num_positive:
                break
            # These draws met mass that the pool serves badly. They now serve only to refit it.
            with self.run.stream(name + " refit"):
                fit = self._refitted(fit, pool, *tally.sample(capacity))
            variance *= 2
        return result

    def _calls_left(self) -> int:
        return self.max_calls - self.usage.calls

    def _design(self, mixture: Mixture, survey: Survey, variance: float) -> Design:
        with self.run.stream("tuning"):
            annealed = annealed_design(self.posterior, mixture, survey, self._calls_left())
        self.usage = self.usage.plus(self.posterior.likelihood.take_usage())
        limits = (self.tolerance, self._calls_left())
        return annealed or plain_design(self.posterior, mixture, variance, *limits)

    def _rounds(self, name: str, design: Design, capacity: int, max_growth: float) -> Tally:
        """Add rounds until the tolerance is met, or they would exceed `max_growth` first rounds."""
        parts: list[Tally] = []
        replicates = design.replicates
        while replicates > 0:
            stage = f"{name}, round {len(parts) + 1}"
            function = self.posterior.likelihood
            parts.append(run_replicates(self.run, stage, function, *design[:3], replicates))
            self.usage = self.usage.plus(parts[-1].usage)
            tally = Tally.merge(parts, capacity)
            done, (_, error) = len(tally.log_z), log_mean_and_error(tally, design.task.num_samples)
            floored = error <= tally.usage.rounding / 2
            if error <= self.tolerance or error == math.inf or floored:
                break
            wanted = MARGIN * done * (error / self.tolerance) ** 2
            affordable = self._calls_left() // design.calls_per_replicate
            if wanted > max_growth * design.replicates and affordable > 2 * done:
                break
            replicates = min(math.ceil(wanted) - done, 8 * done, affordable)
        return tally

    def _refitted(
        self, fit: Ellipses, pool: FittedPool, u: Tensor, log_weights: Tensor
    ) -> Ellipses:
        u, log_weights = u.to(fit.means), log_weights.to(fit.means).log_softmax(0)
        log_pool = pool.log_prob(u, self.posterior.space.decode(u)[1])
        log_target = log_weights + log_pool + math.log(len(u))
        return refit(fit, Cloud(u, log_weights, log_target), grow=True)


def _doubted(result: Result) -> Result:
    """A pool fitted this poorly has gaps, and any hint of infinite variance may be one of them."""
    poor = result.ess < result.num_samples / 3 and result.pareto_k > 0.5
    if not (result.reliable and poor):
        return result
    text = (
        f"The pool fits the posterior poorly and the weights have a heavy tail (Pareto k = "
        f"{result.pareto_k:.2f}), so mass may have been missed. {_ADVICE}"
    )
    return dataclasses.replace(result, reliable=False, warnings=[*result.warnings, text])
