"""Do Markov moves from the sample find mass that the weights did not? This sees a missed tail."""

from torchmis.bayes.checks.doubt import Doubt, matters
from torchmis.bayes.densities.moves import sweep_cost
from torchmis.bayes.explore.exploration import Exploration
from torchmis.bayes.fit.frontier import probe_frontier, too_high_for
from torchmis.bayes.integrate.rounds import ADVICE, Estimate
from torchmis.bayes.model.model import Model

_SHARE, _MOST_SWEEPS = 0.12, 6000  # of the calls so far, and of all chains together



def check_moves(model: Model, _: Exploration, estimate: Estimate) -> Doubt | None:
    """Compare the mass at the pool's frontier by chains with that by weights."""
    ledger, result, least = model.ledger, estimate.result, matters(model, estimate)
    if not estimate.is_plain:
        return None
    calls = min(_SHARE * ledger.usage.calls, ledger.calls_left() / 2, ledger.calls_in_time() / 2)
    calls = min(calls, _MOST_SWEEPS * sweep_cost(model))
    too_high = too_high_for(estimate.num_draws, result.log_z, min(least, result.std_error))
    frontier = probe_frontier(estimate.pool, estimate.sample, too_high, int(calls))
    if frontier is None or frontier.found <= frontier.drawn:
        return None
    text = (
        f"Markov moves found {frontier.found:.1%} of the mass where the weights put "
        f"{frontier.drawn:.1%}, so a tail was missed and log_z is too low. {ADVICE}"
    )
    missed = frontier.found - frontier.drawn
    return Doubt(text, frontier.sample, slack=missed if missed < least else None)
