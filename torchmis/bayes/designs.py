"""Choosing and sizing the estimator that `evidence` runs on its pool."""

import math
from typing import Any, NamedTuple

from torchmis.annealing.modified import AnnealedSMC
from torchmis.annealing.plan import Plan
from torchmis.bayes.markov_pilot import default_move
from torchmis.bayes.pilot import MAX_DIM
from torchmis.bayes.posterior import Posterior
from torchmis.bayes.survey import Survey
from torchmis.estimators.balance import BalanceHeuristic
from torchmis.estimators.base import Estimator, Task
from torchmis.proposals.mixture import Mixture

MARGIN = 1.25  # on the number of draws that the tolerance seems to need

_REPLICATES, _MIN_DRAWS, _MAX_VARIANCE = 64, 4096, 100
_ANNEAL_ABOVE = 12  # the variance of one plain weight
_ANNEALED_REPLICATES, _ANNEALED_SAMPLES = 24, 40
_MIN_STEPS, _MAX_STEPS, _TUNING_STEPS = 8, 400, 4


class Design(NamedTuple):
    """An estimator that is ready to run, and the size of its first round."""

    task: Task
    estimator: Estimator
    plan: Any
    replicates: int
    calls_per_replicate: int


def plain_design(
    posterior: Posterior, mixture: Mixture, variance: float, tolerance: float, max_calls: int
) -> Design:
    """The stratified balance heuristic, for weights of this variance."""
    draws = max(_MIN_DRAWS, MARGIN * min(variance, _MAX_VARIANCE) / tolerance**2)
    draws = int(min(draws, max_calls))
    # With a component for each posterior draw, K_eff and so the cost of a point grow with N.
    largest = 512 if mixture.num_components > 256 else 4096
    size = max(1, min(largest, draws // _REPLICATES))
    task = Task(posterior, mixture, size)
    return Design(task, BalanceHeuristic("stratified"), None, draws // size, size)


def annealed_design(
    posterior: Posterior, mixture: Mixture, survey: Survey, max_calls: int
) -> Design | None:
    """`AnnealedSMC`, if it is affordable and should need fewer calls than plain weights."""
    if survey.fit is None or survey.variance < _ANNEAL_ABOVE or max_calls < _MIN_DRAWS:
        return None
    dim, covariance = posterior.space.dim, survey.fit.merged().covariances()[0]
    move = default_move(dim, posterior.differentiable(mixture.sample((4,))), covariance)
    cost = move.steps * move.calls
    # The variance of the log-weights is the squared length of the path.
    length = max(survey.spread**2, math.log1p(min(survey.variance, 1e6)))
    # In many dimensions a sample badly underestimates the variance of the weights themselves.
    plain = max(survey.variance, math.exp(min(length, 50)) if dim > MAX_DIM else 0)
    after_tuning = max_calls - 700 * _TUNING_STEPS * (16 + 3 * move.calls)
    affordable = after_tuning / (_ANNEALED_REPLICATES * _ANNEALED_SAMPLES * cost)
    steps = int(min(max(3 * length, _MIN_STEPS), _MAX_STEPS, affordable))
    if steps < _MIN_STEPS or plain < 4 * length * cost:
        return None

    task, weighting = Task(posterior, mixture, _ANNEALED_SAMPLES), BalanceHeuristic("stratified")
    coarse = AnnealedSMC(weighting, _TUNING_STEPS, move=move).prepare(task)
    schedule = [(step / steps) ** 1.5 for step in range(steps + 1)]
    temperatures = coarse.temperatures.new_tensor(schedule)
    plan = Plan(None, temperatures, coarse.metrics_at(temperatures))
    calls = _ANNEALED_SAMPLES * (1 + (steps - 1) * cost)
    return Design(
        task, AnnealedSMC(weighting, schedule, move=move), plan, _ANNEALED_REPLICATES, calls
    )
