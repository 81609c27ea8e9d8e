"""Is there mass beyond the pool's reach that the weights did not show? It is a missed tail."""

import math
from collections.abc import Iterator

from torchmis.adaptive.integrate import Estimate, advice
from torchmis.adaptive.reach import BOUNDED, LEAST_ERROR, has_chains, left_of_a_tail, too_high_for
from torchmis.audit.frontier import Frontier, by_chains, by_kernels
from torchmis.densities.chains import sweep_cost
from torchmis.estimators.findings import Finding
from torchmis.model.model import Model
from torchmis.results.pareto import INFINITE_VARIANCE
from torchmis.search.exploration import Exploration

_CHAINED, _DRAWN, _OF_THE_REST = 0.1, 0.03, 0.8  # shares of the calls so far, and of those left
_FEWEST_SWEEPS, _MOST_SWEEPS = 72, 6000  # of all chains together


def check_tails(model: Model, _: Exploration, estimate: Estimate) -> Finding | None:
    """Compare the mass at the pool's frontier by the weights with that by other means."""
    proposal, result = estimate.pool.proposal, estimate.result
    least = estimate.material_share(model)
    frontiers = [] if has_chains(model) else [Frontier("Earlier rounds", proposal.lacking)]
    # Where the pool's tails are above the posterior's all round, it has no frontier.
    highest = float(result.log_weights.softmax(0).max()) * estimate.num_draws
    if highest >= BOUNDED or proposal.irregular:
        frontiers += _measured(model, estimate)
    if not frontiers:
        return None
    source, found, drawn, leads = max(frontiers, key=lambda one: one.found - one.drawn)
    if math.hypot(max(0, found - drawn), LEAST_ERROR * least) > least:  # more draws are no cure
        text = (
            f"{source} found {found:.2g} times the estimated Z where the weights put {drawn:.2g}, "
            f"so a tail was missed and log_z is too low. {advice(model)}"
        )
        return Finding(text, leads=leads)
    is_ragged = proposal.irregular or result.pareto_k > INFINITE_VARIANCE
    allowance = max(found - drawn, least * left_of_a_tail(model) * is_ragged)
    if allowance <= 0:
        return None
    return Finding("A little of a tail may have been missed.", failed=False, allowance=allowance)


def _measured(model: Model, estimate: Estimate) -> Iterator[Frontier]:
    """Tail kernels reach further down a tail, and chains do better in many dimensions."""
    result, cost = estimate.result, sweep_cost(model)
    error = min(estimate.material_share(model), result.std_error)
    too_high = too_high_for(estimate.num_draws, result.log_z, error)
    chained = min(max(_CHAINED * model.account.spent, _FEWEST_SWEEPS * cost), _MOST_SWEEPS * cost)
    drawn = model.sample_size(int(_DRAWN * model.account.spent), model.dim)
    for measure, wanted in [(by_chains, chained)] * has_chains(model) + [(by_kernels, drawn)]:
        # Far fewer calls would find nothing, and that would pass for a clean result.
        model.account.require(int(wanted / 2))
        yield measure(
            estimate, too_high, int(min(wanted, _OF_THE_REST * model.account.allowance()))
        )
