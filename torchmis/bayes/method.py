"""The method: explore, fit, integrate, check, and again if need be."""

from torchmis.bayes.attempts import Attempts, Outcome
from torchmis.model.model import Model
from torchmis.search.exploration import Exploration


def run_method(model: Model, exploration: Exploration) -> Outcome:
    """Each attempt has a fresh estimate, and starts from what the checks of the last one found."""
    attempts, history, proposal = Attempts(model), None, None
    while True:
        exploration, history = attempts.explore(exploration, history)
        proposal, history = attempts.fit(exploration, history, proposal)
        estimate = attempts.integrate(exploration, proposal)
        findings = attempts.check(exploration, estimate)
        estimate = attempts.make_up(estimate, findings)
        if not attempts.are_worth_another(exploration, estimate, findings):
            return attempts.finish(exploration, estimate, findings)
        exploration, proposal = attempts.learn(exploration, estimate, findings)
