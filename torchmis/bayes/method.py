"""The adaptive route: explore, fit, integrate, check, and again if need be."""

from collections.abc import Iterator

from torchmis.bayes.attempts import Attempts, Outcome
from torchmis.model.model import Model
from torchmis.search.exploration import Exploration
from torchmis.search.stopping import FULL_DIMENSIONS


def run_method(
    model: Model, exploration: Exploration, has_rival: bool = False
) -> Iterator[Exploration | Outcome]:
    """Each attempt has a fresh estimate, and starts from what the checks of the last one found.

    The outcome comes last. Before it, the exploration is offered once to a rival route, as soon as
    that looks the cheaper.
    """
    attempts, history, proposal = Attempts(model), None, None
    is_whole = model.is_whole  # a marginal's shape says nothing of the rival's cost
    while True:
        # There the chains have as many starts as the optimisations would, and cost less.
        gives_way = has_rival and is_whole and model.dim > FULL_DIMENSIONS
        exploration, history = attempts.explore(exploration, history, gives_way)
        if has_rival and ((is_whole and exploration.modes_are_no_guide) or attempts.are_dear):
            yield exploration
            has_rival = False
            if gives_way:
                continue  # the rival has declined, so the searches that gave way must finish
        exploration, history = attempts.sample(exploration, history)
        proposal, history = attempts.fit(exploration, history, proposal, has_rival and is_whole)
        if proposal.is_hopeless:
            yield exploration
            has_rival = False
            proposal, history = attempts.fit(exploration, history, proposal, has_rival)
        estimate = attempts.integrate(exploration, proposal)
        findings = attempts.check(exploration, estimate)
        estimate = attempts.make_up(estimate, findings)
        if not attempts.are_worth_another(exploration, estimate, findings):
            yield attempts.finish(exploration, estimate, findings)
            return
        exploration, proposal = attempts.learn(exploration, estimate, findings)
        history = attempts.remember(history, estimate)
