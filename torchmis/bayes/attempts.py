"""The method's steps as the journal stores them, and the count of attempts that have failed."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

from torchmis.adaptive.history import History
from torchmis.adaptive.integrate import Estimate, integrate, with_more_draws
from torchmis.adaptive.proposal import Proposal
from torchmis.adaptive.reach import LEAST_ERROR, has_chains
from torchmis.adaptive.stages import fit
from torchmis.adaptive.tempering import temper
from torchmis.audit.review import check, learn
from torchmis.bayes.answer.modes import Modes, find_modes
from torchmis.estimators.findings import Finding, allowance_of, failures
from torchmis.hamiltonian.warm_up import usual_calls
from torchmis.model.model import Model
from torchmis.search.exploration import TEMPERING, Exploration
from torchmis.search.ravines import stuck
from torchmis.search.searches import explore
from torchmis.settings import SIGNIFICANT

Findings = tuple[Finding, ...]

_MOST_FAILURES = 4  # attempts; each is another chance for a bad estimate to pass by luck
_TEMPERED_DIMENSIONS = 32  # beyond which tempering costs more than optimising and refitting


class Outcome(NamedTuple):
    """The last attempt."""

    estimate: Estimate
    findings: Findings
    modes: Modes
    exploration: Exploration
    name: str  # for the journal's steps that depend on it


@dataclasses.dataclass
class Attempts:
    """An attempt fails only if it had all the searching that it asked for, and mended little."""

    model: Model
    number: int = 1
    failures: int = 0
    surest: float = -math.inf  # the highest lower bound on log Z so far
    variance: float = math.inf  # of a weight, under the best pool so far

    def explore(
        self, exploration: Exploration, history: History | None, gives_way: bool
    ) -> tuple[Exploration, History | None]:
        """Without gradients tempering is the cheaper search, so it goes first."""
        model, is_fresh = self.model, exploration.is_unsampled and not exploration.done
        optimising_is_dear = not model.traits.differentiable and model.dim <= _TEMPERED_DIMENSIONS
        if (optimising_is_dear and is_fresh) or TEMPERING in exploration.wanted:
            exploration, history = self._temper(exploration)
        exploration = explore(model, exploration, gives_way)
        model.journal.show(lambda: {"local_modes": len(exploration.modes.x)}, "modes")
        return exploration, history

    def sample(
        self, exploration: Exploration, history: History | None
    ) -> tuple[Exploration, History | None]:
        """By tempering, if the local modes are no guide to the mass."""
        if exploration.is_unsampled and exploration.modes_are_no_guide:
            return self._temper(exploration)
        return exploration, history

    def fit(
        self,
        exploration: Exploration,
        history: History | None,
        earlier: Proposal | None,
        may_give_up: bool,
    ) -> tuple[Proposal, History]:
        """See `adaptive.stages`."""
        work = partial(fit, self.model, exploration, history, earlier, may_give_up)
        is_again = earlier is not None and earlier.is_hopeless
        return self.model.journal.step(f"fit {self.number}" + ", continued" * is_again, work)

    def integrate(self, exploration: Exploration, proposal: Proposal) -> Estimate:
        """An estimate that another attempt is sure to replace gets no further rounds."""
        journal, may_give_up = self.model.journal, self.failures + 1 < _MOST_FAILURES
        will_search = journal.run.processes.first(self._affords_another) and bool(
            exploration.unfinished
        )
        settled = journal.has(self._next) or will_search
        name = f"estimate of fit {self.number}"
        estimate = integrate(self.model, proposal, name, may_give_up, settled)
        self._count(exploration, estimate)
        return estimate

    def check(self, exploration: Exploration, estimate: Estimate) -> Findings:
        """See `checks.review`."""
        work = partial(check, self.model, exploration, estimate)
        return self.model.journal.step(f"checks {self._name_of(estimate)}", work)

    def make_up(self, estimate: Estimate, findings: Findings) -> Estimate:
        """More draws, if the checks' allowance has taken an error bar above the tolerance."""
        tolerance = self.model.tolerance
        error = math.sqrt(max(0, tolerance**2 - allowance_of(findings) ** 2))
        is_sound = estimate.result.reliable and not (failures(findings) or estimate.gave_up)
        if not (
            is_sound and LEAST_ERROR * tolerance < error < estimate.result.std_error <= tolerance
        ):
            return estimate
        return with_more_draws(self.model, estimate, f"estimate of fit {self.number}", error)

    def are_worth_another(
        self, exploration: Exploration, estimate: Estimate, findings: Findings
    ) -> bool:
        """Whether something is wrong that another attempt might cure, with room for one."""
        journal = self.model.journal

        def is_worth() -> bool:
            wrong = bool(failures(findings)) or estimate.gave_up or not estimate.result.reliable
            wrong |= self.failures < 2 and any(finding.searches for finding in findings)
            is_resolved = self.model.account.usage.rounding < self.model.tolerance
            curable = len(estimate.sample.x) > 0 and is_resolved
            return ((wrong and curable) or bool(exploration.unfinished)) and self._affords_another()

        return self.failures < _MOST_FAILURES and bool(journal.decide(self._next, is_worth))

    def learn(
        self, exploration: Exploration, estimate: Estimate, findings: Findings
    ) -> tuple[Exploration, Proposal]:
        """The start of the next attempt."""
        name, self.number = f"leads {self.number}", self.number + 1
        return self.model.journal.step(
            name, partial(learn, self.model, exploration, estimate, findings)
        )

    def remember(self, history: History, estimate: Estimate) -> History:
        """The next pool must reach what this estimate found, however seldom it was drawn.

        Chains would find it again, and their leads should not be outnumbered. A marginal's rounds
        have other likelihoods than its estimate.
        """
        if has_chains(self.model) or not self.model.is_whole or not len(estimate.sample.x):
            return history
        drawn = (estimate.pool, estimate.sample, estimate.num_draws, estimate.result.log_z)
        work = partial(history.plus_sample, *drawn)
        return self.model.journal.step(f"draws before fit {self.number}", work)

    def finish(self, exploration: Exploration, estimate: Estimate, findings: Findings) -> Outcome:
        """With the modes."""
        model, work = self.model, partial(find_modes, self.model, exploration, estimate)
        modes = model.journal.step(f"modes {(name := self._name_of(estimate))}", work)
        model.journal.close()
        early_stops = exploration.findings + stuck(model, exploration)
        return Outcome(estimate, findings + early_stops[:1], modes, exploration, name)

    @property
    def are_dear(self) -> bool:
        """Whether two have failed, or one has and they have cost what the chains usually do."""
        is_spent = self.model.account.usage.calls > usual_calls(self.model.tolerance)
        return self.failures + is_spent > 1

    @property
    def _next(self) -> str:
        return f"attempt {self.number + 1}"

    def _name_of(self, estimate: Estimate) -> str:
        return f"{self.number}, of {estimate.num_draws} draws"

    def _temper(self, exploration: Exploration) -> tuple[Exploration, History | None]:
        name = f"{TEMPERING}, as search {len(exploration.done) + 1}"
        return self.model.journal.step(name, partial(temper, self.model, exploration))

    def _count(self, exploration: Exploration, estimate: Estimate) -> None:
        """It mends by finding more mass, in a mode or down a tail, or by fitting far better."""
        margin, variance = SIGNIFICANT * estimate.result.std_error, estimate.pool.proposal.variance
        sure = estimate.result.log_z - margin
        is_mended = sure > self.surest + max(margin, self.model.tolerance / 2)
        is_mended |= variance < self.variance / 2
        self.failures = (0 if is_mended else self.failures) + (not exploration.unfinished)
        self.surest, self.variance = max(self.surest, sure), min(self.variance, variance)

    def _affords_another(self) -> bool:
        return self.model.account.allowance() > self.model.account.spent
