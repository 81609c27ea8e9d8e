"""Do Markov moves, or else the rounds, find mass that the weights did not? It is a missed tail."""

from torchmis.bayes.checks.doubt import Doubt, matters
from torchmis.bayes.checks.frontier import Frontier, probe_frontier
from torchmis.bayes.densities.chains import sweep_cost
from torchmis.bayes.explore.exploration import Exploration
from torchmis.bayes.fit.proposal import LEFT_OF_A_TAIL
from torchmis.bayes.fit.reach import BOUNDED, has_chains, too_high_for
from torchmis.bayes.integrate.rounds import Estimate, advice
from torchmis.bayes.model.model import Model
from torchmis.results.pareto import INFINITE_VARIANCE

_SHARE, _OF_THE_REST = 0.1, 0.8  # of the calls so far, and of those that are left
_FEWEST_SWEEPS, _MOST_SWEEPS = 72, 6000  # of all chains together
_WITHOUT_CHAINS = 4 / 3  # how much more of a tail is left, as measured on the supernovae


def check_moves(model: Model, _: Exploration, estimate: Estimate) -> Doubt | None:
    """Compare the mass at the pool's frontier by those with that by weights."""
    proposal, result, least = estimate.pool.proposal, estimate.result, matters(model, estimate)
    if not estimate.is_plain:
        return None
    found, drawn, leads = proposal.lacking, 0.0, None
    if has_chains(model):
        # Where the pool's tails are above the posterior's all round, it has no frontier.
        highest = float(result.log_weights.softmax(0).max()) * estimate.num_draws
        if highest < BOUNDED and not proposal.shortfall:
            return None
        found = 0.0
        if (frontier := _by_chains(model, estimate)) is not None:
            leads, found, drawn = frontier
    if found - drawn > least:
        text = (
            f"{'Markov moves' if leads else 'Earlier rounds'} found {found:.1%} of the mass where "
            f"the weights put {drawn:.1%}, so a tail was missed and log_z is too low. "
            + advice(model)
        )
        return Doubt(text, leads)
    is_heavy = result.pareto_k > INFINITE_VARIANCE
    shortfall = max(proposal.shortfall, LEFT_OF_A_TAIL * is_heavy)
    slack = max(found - drawn, least * shortfall * (1 if has_chains(model) else _WITHOUT_CHAINS))
    return Doubt("A little of a tail may have been missed.", slack=slack) if slack > 0 else None


def _by_chains(model: Model, estimate: Estimate) -> Frontier | None:
    ledger, result, cost = model.ledger, estimate.result, sweep_cost(model)
    wanted = cost * min(max(_SHARE * ledger.spent / cost, _FEWEST_SWEEPS), _MOST_SWEEPS)
    # Much shorter chains would find nothing, and that would pass for a clean result.
    ledger.require(int(wanted / 2))
    error = min(matters(model, estimate), result.std_error)
    too_high = too_high_for(estimate.num_draws, result.log_z, error)
    calls = int(min(wanted, _OF_THE_REST * ledger.allowance()))
    return probe_frontier(estimate.pool, estimate.sample, too_high, calls)
