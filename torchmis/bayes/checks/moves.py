"""Do Markov moves from the sample find mass that the weights did not? This sees a missed tail."""

from torchmis.bayes.checks.doubt import Doubt, matters
from torchmis.bayes.densities.moves import sweep_cost
from torchmis.bayes.explore.exploration import Exploration
from torchmis.bayes.fit.frontier import probe_frontier, too_high_for
from torchmis.bayes.fit.proposal import LEFT_OF_A_TAIL
from torchmis.bayes.integrate.rounds import ADVICE, Estimate
from torchmis.bayes.model.model import Model
from torchmis.results.pareto import INFINITE_VARIANCE

_SHARE = 0.1  # of the calls so far
_FEWEST_SWEEPS, _MOST_SWEEPS = 72, 6000  # of all chains together
_BOUNDED = 3.0  # the highest weight, over the mean


def check_moves(model: Model, _: Exploration, estimate: Estimate) -> Doubt | None:
    """Compare the mass at the pool's frontier by chains with that by weights."""
    ledger, result, least = model.ledger, estimate.result, matters(model, estimate)
    if not estimate.is_plain:
        return None
    # Where the pool's tails are above the posterior's all round, it has no frontier.
    highest = float(result.log_weights.softmax(0).max()) * estimate.num_draws
    if highest < _BOUNDED and not estimate.pool.proposal.shortfall:
        return None
    sweeps = min(max(_SHARE * ledger.usage.calls / sweep_cost(model), _FEWEST_SWEEPS), _MOST_SWEEPS)
    calls = min(sweeps * sweep_cost(model), ledger.allowance() / 2)
    too_high = too_high_for(estimate.num_draws, result.log_z, min(least, result.std_error))
    frontier = probe_frontier(estimate.pool, estimate.sample, too_high, int(calls))
    found, drawn = (
        (0.0, 0.0) if frontier is None else (max(frontier.found, frontier.escaped), frontier.drawn)
    )
    if frontier is not None and found - drawn > least:
        text = (
            f"Markov moves found {found:.1%} of the mass where the weights put {drawn:.1%}, so a "
            f"tail was missed and log_z is too low. {ADVICE}"
        )
        return Doubt(text, frontier.sample)
    is_heavy = result.pareto_k > INFINITE_VARIANCE
    shortfall = max(estimate.pool.proposal.shortfall, LEFT_OF_A_TAIL * is_heavy)
    slack = max(found - drawn, least * shortfall)
    return Doubt("A little of a tail may have been missed.", slack=slack) if slack > 0 else None
