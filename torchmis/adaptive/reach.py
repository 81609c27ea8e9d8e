"""How much mass lies where a pool's weights are too high to be drawn? The rounds tell, for free."""

import math

from torch import Tensor

from torchmis.adaptive.history import History
from torchmis.adaptive.proposal import POORLY_SERVED, FittedPool
from torchmis.adaptive.screen import UNCHOSEN
from torchmis.adaptive.trial import Trial
from torchmis.model.model import Model
from torchmis.settings import CHECKED_ESS

BOUNDED = 3.0  # a weight, over the mean, that is never too high
BOUNDED_BY_A_SCREEN = BOUNDED / UNCHOSEN  # it raises those of the draws that it did not choose
LEAST_ERROR = 0.25  # in tolerances, to make room for an allowance; it takes 16 times the draws

_SHARE_OF_CALLS = 0.15  # of those so far, that an estimate takes at least
_LEFT_WITH_CHAINS = 0.6  # as measured on the galaxies, Rosenbrock's function and the funnel
_LEFT_WITHOUT = 0.8  # and on the supernovae
_MOST_EXCESS = 4.0  # a log-weight, beyond which one point says no more


def beyond_reach(history: History, pool: FittedPool, trial: Trial) -> tuple[float, float]:
    """The share of Z that the points of all rounds put there, and that with what may lie ahead."""
    model, variance = pool.model, min(pool.proposal.variance, POORLY_SERVED)
    planned = max(variance / model.tolerance**2, CHECKED_ESS * (1 + variance))
    draws = max(trial.size, planned, fewest_draws(model))
    excess = pool.log_weights(history.points) - too_high_for(draws, trial.log_z, model.tolerance)
    beyond = history.log_weights().softmax(0) * (excess > 0)
    return float(beyond.sum()), float(beyond @ mass_ahead(excess))


def mass_ahead(excess: Tensor) -> Tensor:
    """A guess at the mass that a point stands for, if its log-weight is so much too high."""
    return 1 + excess.clamp(0, _MOST_EXCESS)


def has_chains(model: Model) -> bool:
    """Without gradients a chain would wait for hundreds of small batches."""
    return model.traits.differentiable and not model.traits.noisy


def left_of_a_tail(model: Model) -> float:
    """In tolerances: what an estimate is likely to lack, at the ends of an irregular shape."""
    return _LEFT_WITH_CHAINS if has_chains(model) else _LEFT_WITHOUT


def fewest_draws(model: Model) -> float:
    """For an estimate: what was hard to find deserves a closer look at its tails."""
    return _SHARE_OF_CALLS * model.account.spent


def too_high_for(draws: float, log_z: float, error: float) -> float:
    """The log-weight at which one of so many draws moves log Z by half of `error`."""
    return log_z + math.log(max(BOUNDED, draws * error / 2))
