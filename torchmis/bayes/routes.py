"""What the method runs on: the whole model, or a hierarchy's shared values."""

import dataclasses
from collections.abc import Callable
from functools import partial

from torchmis.bayes.answer.modes import Modes
from torchmis.bayes.answer.report import report
from torchmis.bayes.earlier.migration import Earlier, Start, stored_result, warm_start
from torchmis.bayes.explore.climbs import CLIMBS
from torchmis.bayes.explore.prior_draws import begin, with_traits
from torchmis.bayes.fit.proposal import Proposal
from torchmis.bayes.integrate.rounds import integrate
from torchmis.bayes.latent.marginal import Marginal
from torchmis.bayes.latent.plan import LatentPlan
from torchmis.bayes.latent.structure import LARGE, find_structure
from torchmis.bayes.method import run_method
from torchmis.bayes.model.model import Model
from torchmis.bayes.priors.space import Space
from torchmis.results.result import Result


def solve(
    model: Model, name: str, start: Callable[[], Start], unrepaired: Callable[[], Space]
) -> Result:
    """The evidence, from a first step of this name, or from a checkpoint of an earlier version."""
    if (earlier := Earlier.of(model, unrepaired)) is not None:
        if not model.ledger.has(name) and (result := stored_result(model, earlier)) is not None:
            return result
        start = partial(warm_start, model, earlier, start)
    traits, exploration = model.ledger.step(name, start)
    model = with_traits(model, traits)
    structure = find_structure(model, exploration)
    if isinstance(structure, LatentPlan):
        return _over_shared(Marginal.over(model, structure))
    if structure is not None and model.dim > LARGE:
        return _from_the_prior(model, structure)
    estimate, stalls, doubts, modes = run_method(model, exploration)
    return report(estimate.pool.model, estimate.result, stalls, doubts, modes)


def _over_shared(marginal: Marginal) -> Result:
    """The same steps for a hierarchy's shared values. The latent ones are drawn with them."""
    ledger, plan = marginal.ledger, marginal.plan
    marginal.account.cost, ledger.run.checkpoint.scope = plan.price, "shared values: "
    traits, exploration = ledger.step("draws of the shared values", partial(begin, marginal))
    exploration = exploration._replace(done=(CLIMBS.name,) * (not plan.holds_afar))
    estimate, stalls, doubts, modes = run_method(with_traits(marginal, traits), exploration)
    result = report(marginal.whole, estimate.result, plan.stalls + stalls, doubts, modes)
    return dataclasses.replace(
        result, structure="; ".join(filter(None, (str(marginal), result.structure)))
    )


def _from_the_prior(model: Model, stall: str) -> Result:
    """A flagged result at once, where the searches would need d × d matrices and have no room."""
    proposal = Proposal(model.plain, model.floor, (), model.traits.spread.new_ones(1))
    estimate = integrate(model, proposal, "estimate from the prior", False, settled=True)
    model.ledger.close()
    return report(
        model, estimate.result, (stall,), (), Modes(proposal.shares[:0], proposal.shares[:0])
    )
