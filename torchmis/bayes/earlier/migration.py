"""Opening a checkpoint of an earlier version, whatever steps that version took.

A finished run gives its result again. Any other becomes a warm start: its latest exploration, with
its latest fit and all its weighted points. Stored values are known by their kind, not their step.
"""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from torchmis.annealing.modified import AnnealedSMC
from torchmis.bayes.answer.modes import Modes
from torchmis.bayes.answer.report import report
from torchmis.bayes.checks.doubt import Doubt
from torchmis.bayes.checks.weights import has_gaps
from torchmis.bayes.densities.gaussians import Gaussians
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.earlier import version_1
from torchmis.bayes.explore.exploration import Exploration, Visit
from torchmis.bayes.explore.prior_draws import with_traits
from torchmis.bayes.fit.proposal import FittedPool, Proposal
from torchmis.bayes.integrate.designs import SobolRaoBlackwell
from torchmis.bayes.integrate.rounds import summarised
from torchmis.bayes.model.frozen import unpack
from torchmis.bayes.model.model import Model, Traits
from torchmis.bayes.priors.space import Space
from torchmis.estimators.balance import BalanceHeuristic
from torchmis.estimators.base import Estimator, Task
from torchmis.ops.shapes import indices_of
from torchmis.results.result import Result
from torchmis.results.tally import Tally, Usage
from torchmis.running.checkpoint import EARLIER

Start = tuple[Traits, Exploration]

_SOURCE = "an earlier checkpoint"


class Earlier(NamedTuple):
    """What such a checkpoint holds."""

    sections: dict[str, Any]  # in the order in which they were written
    same_limits: bool
    proposal: Proposal | None  # the latest, without its families
    tallies: list[Tally]  # of the estimate from that

    @classmethod
    def of(cls, model: Model, unrepaired: Callable[[], Space]) -> "Earlier | None":
        """`unrepaired` gives the prior's coordinates as version 1 had them."""
        stored = model.ledger.run.checkpoint.restore(EARLIER)
        if stored is None:
            return None
        sections, settings = stored["progress"], stored["settings"]
        limits = model.tolerance, model.account.max_calls
        same = limits == (settings["tolerance"], settings["max_calls"])
        proposal = _latest(model, sections, Proposal, families=())
        if proposal is None and not (proposal := version_1.proposal(model, sections, unrepaired)):
            return cls(sections, same, None, [])
        rounds = [name for name, state in sections.items() if "log_priorities" in state]
        fit = re.sub(r"round \d+$", "", rounds[-1]) if rounds else ""
        later = list(sections)[list(sections).index(rounds[-1]) :] if rounds else []
        # Tallies are in the coordinates of their own fit, which a later one may have changed.
        outdated = _latest(model, {name: sections[name] for name in later}, Proposal, families=())
        own = [name for name in rounds if name.startswith(fit) and outdated is None]
        return cls(sections, same, proposal, [Tally.from_state(sections[name]) for name in own])

    def count_calls(self, model: Model) -> None:
        """As this run's. A step stores the total so far, and a tally or a pilot its own."""
        usage, batches = Usage(), 0
        for name, state in self.sections.items():
            if "outcome" in state:
                usage, batches = Usage(*state["usage"]), state["batches"]
            elif "usage" in state and name != "total":
                usage = usage.plus(Usage(*state["usage"]))
        model.account.usage, model.account.batches = usage, batches


def stored_result(model: Model, earlier: Earlier) -> Result | None:
    """That of a finished run, unless it fell short and the limits now allow more."""
    sections, same_limits, proposal, tallies = earlier
    if proposal is None or not tallies:
        return None
    inner, ledger = proposal.seen_from(model), model.ledger
    pool = FittedPool(inner, proposal._replace(shares=torch.ones_like(inner.traits.spread[:1])))
    tally = Tally.merge(tallies, ledger.run.budget.capacity(pool))
    name = next(name for name in reversed(sections) if name != "total")
    ending = re.fullmatch(r"modes (\d+, of (\d+) draws)", name)
    estimator: Estimator = SobolRaoBlackwell(pool) if ending else BalanceHeuristic("stratified")
    estimator = AnnealedSMC() if tally.trace else estimator
    doubts: tuple[Doubt, ...] = ()
    modes, stalls = (proposal.shares[:0], proposal.shares[:0]), ()
    if ending:
        size = int(ending[2]) // len(tally.log_z)
        steps = (sections[f"{step} {ending[1]}"]["outcome"] for step in ("checks", "modes"))
        doubts, modes = (unpack(outcome, inner.space.device) for outcome in steps)
        stalls = _latest(model, sections, Exploration).stalls
    elif proposal.variance == math.inf or not (size := version_1.replicate_size(name, tally)):
        return None
    earlier.count_calls(model)
    task = Task(inner.target, pool.mixture(), size, bool(ending) and not tally.trace)
    result = report(inner, summarised(model, tally, task, estimator), stalls, doubts, Modes(*modes))
    at_its_limit = ending and same_limits and result.num_calls > model.account.max_calls / 2
    given_up = ending and same_limits and not result.reliable and not stalls
    good = result.reliable and result.std_error <= model.tolerance
    good &= bool(ending or tally.trace) or not has_gaps(result)  # version 1 stored no checks
    return result if good or at_its_limit or given_up else None


def warm_start(model: Model, earlier: Earlier, begin: Callable[[], Start]) -> Start:
    """In place of `begin`, which runs only if the checkpoint holds no exploration."""
    earlier.count_calls(model)
    traits, exploration = (_latest(model, earlier.sections, kind) for kind in (Traits, Exploration))
    if traits is None or exploration is None:
        traits, exploration = begin()
    wanted = exploration.wanted + exploration.unfinished
    exploration = exploration._replace(wanted=wanted, stalls=(), unfinished=())
    if (proposal := earlier.proposal) is None:
        return traits, exploration
    model = with_traits(model, traits)
    inner = proposal.seen_from(model)
    samples = [_as_sample(inner, proposal, tally) for tally in earlier.tallies]
    visits = [
        Visit(_SOURCE, sample.converted(inner, model))
        for sample in (proposal.sample, *samples)
        if sample is not None and sample.ess > 2 * model.dim
    ]
    guesses: tuple[Gaussians, ...] = ()
    if proposal.mixture is not None:
        guess = proposal.mixture.converted(inner.space, model.space)
        inside = indices_of(model.log_prior(guess.means).isfinite())
        guesses = (guess.select(inside),) if len(inside) else ()
    return traits, exploration._replace(
        visits=(*exploration.visits, *visits), guesses=(*exploration.guesses, *guesses)
    )


def _as_sample(model: Model, proposal: Proposal, tally: Tally) -> Sample:
    """Their likelihoods were not kept. To the fit they are all equally high."""
    x = proposal.fold(tally.x.to(model.space.device))
    log_likelihood = -model.log_prior(x) if len(x) else x[:, 0]
    return Sample.of(x, log_likelihood, tally.log_weights.to(x)).truncated()


def _latest(model: Model, sections: dict[str, Any], kind: type, **replaced: Any) -> Any:
    """The last outcome of this kind, or `None`."""
    outcomes = [state["outcome"] for state in sections.values() if "outcome" in state]
    parts = [part for one in outcomes for part in (one if isinstance(one, tuple) else (one,))]
    for part in reversed(parts):
        if isinstance(part, dict) and part["kind"] == kind.__name__:
            return unpack(part | {"fields": part["fields"] | replaced}, model.space.device)
    return None
