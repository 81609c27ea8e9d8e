"""What the method runs on: the whole model, or a hierarchy's shared values."""

import dataclasses
from collections.abc import Callable
from functools import partial

from torchmis.adaptive.integrate import integrate
from torchmis.adaptive.proposal import Proposal
from torchmis.bayes.answer.modes import Modes
from torchmis.bayes.answer.outskirts import with_outskirts
from torchmis.bayes.answer.report import report
from torchmis.bayes.method import run_method
from torchmis.bayes.stored import Start, finished_result, first_step, keep_result
from torchmis.estimators.findings import Finding
from torchmis.latent.marginal import Marginal
from torchmis.latent.plan import LatentPlan
from torchmis.latent.structure import LARGE, find_structure
from torchmis.model.model import Model, Traits
from torchmis.results.result import Result
from torchmis.search.exploration import Exploration
from torchmis.search.multistart import MULTISTART
from torchmis.search.prior_draws import begin, with_traits


def solve(model: Model, name: str, begin: Callable[[], Start]) -> Result:
    """The evidence, from a first step of this name, or as another release left it."""
    if not model.journal.has(name) and (result := finished_result(model)) is not None:
        return result
    return keep_result(model, _by_its_route(model, *first_step(model, name, begin)))


def _by_its_route(model: Model, traits: Traits, exploration: Exploration) -> Result:
    model = with_traits(model, traits)
    structure = find_structure(model, exploration)
    if isinstance(structure, LatentPlan):
        return _over_shared(Marginal.over(model, structure))
    if structure is not None and model.dim > LARGE:
        return _from_the_prior(model, structure)
    estimate, findings, modes, exploration = run_method(model, exploration)
    result = report(estimate.pool.model, estimate.result, findings, modes)
    return with_outskirts(result, model, exploration, estimate) if model.space.has_prior else result


def _over_shared(marginal: Marginal) -> Result:
    """The same steps for a hierarchy's shared values. The latent ones are drawn with them."""
    plan, checkpoint = marginal.plan, marginal.journal.run.checkpoint
    marginal.account.cost = plan.cost
    checkpoint.scope = f"shared values {plan.frame.layout.shared.tolist()}: "
    traits, exploration = first_step(
        marginal, "draws of the shared values", partial(begin, marginal)
    )
    if not plan.holds_afar:
        exploration = exploration.after(MULTISTART.name)
    estimate, findings, modes, _ = run_method(with_traits(marginal, traits), exploration)
    result = report(marginal.whole, estimate.result, plan.findings + findings, modes)
    return dataclasses.replace(
        result, structure="; ".join(filter(None, (str(marginal), result.structure)))
    )


def _from_the_prior(model: Model, finding: Finding) -> Result:
    """A flagged result at once, where the searches would need d × d matrices and have no room."""
    proposal = Proposal.of_the_prior(model)
    estimate = integrate(model, proposal, "estimate from the prior", False, settled=True)
    model.journal.close()
    return report(
        model, estimate.result, [finding], Modes(proposal.shares[:0], proposal.shares[:0])
    )
