"""The route as steps of the journal: warm up, anneal each mode both ways, and judge the outcome."""

import contextlib
import dataclasses
import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchmis.estimators.findings import Finding, stopped_early
from torchmis.hamiltonian.agreement import AGREED
from torchmis.hamiltonian.rounds import (
    Ratio,
    Stage,
    bennett,
    round_calls,
    run_stage,
)
from torchmis.hamiltonian.schedule import Schedule
from torchmis.hamiltonian.warm_up import MOST_MODES, Ensemble, retuned, window
from torchmis.model.model import Model
from torchmis.reporting.monitor import Figures
from torchmis.running.account import LimitReachedError
from torchmis.settings import ENOUGH_HITS, FALSE_ALARM

_WARM_UP_SHARE = 0.5  # of the calls and time that are left
_MARGIN = 1.25  # on the calls of a stage, whose trajectories have random lengths
_FEWEST_MOVES, _FEWEST_OVERLAPPING = 32, 20  # of each chain, and paths
_PATIENCE = 24  # times the last window, for which chains that mixed in it may still disagree
_SPACING = 0.25  # the calls of chains that agree, over those of a run
_GROWTH = 0.5  # of the steps so far, that a stage adds at most

Named = tuple[str, Ensemble]


@dataclasses.dataclass
class ModeIntegral:
    """The annealing of one ensemble so far."""

    name: str
    ensemble: Ensemble
    stages: list[Stage] = dataclasses.field(default_factory=list)
    ratio: Ratio | None = None

    def advance(self, model: Model, tolerance: float, modes: "list[ModeIntegral]") -> None:
        """Add stages until the checks pass and the error is so small, or the limits end it.

        The monitor shows the sum over all the `modes`.
        """
        journal, ensemble = model.journal, self.ensemble
        while True:
            name = f"{self.name}, stage {len(self.stages) + 1}"
            schedule = self.stages[-1].next_schedule if self.stages else Schedule.first(ensemble)
            rounds = journal.decide(
                f"{name}, size", partial(self._rounds, model, tolerance, schedule)
            )
            chains = self.stages[-1].chains if self.stages else ensemble.chains
            journal.run.progress.forecast = model.account.usage.calls + self.calls_to(tolerance)
            try:
                if not rounds:
                    return
                spacing = self._spacing(schedule)
                work = partial(run_stage, model, ensemble, chains, schedule, spacing, rounds)
                self.stages.append(journal.step(name, work))
            except LimitReachedError:
                return
            self.ratio = bennett(self.stages)
            journal.show(partial(_figures, model, modes))

    def calls_to(self, tolerance: float) -> int:
        """How many more it would take."""
        if self.ratio is None:
            return int(self.ensemble.forecast(tolerance))
        schedule = self.stages[-1].schedule
        rounds = self._steps_to(tolerance) / schedule.moves
        return int(rounds * round_calls(self.ensemble, schedule, self._spacing(schedule)))

    def findings(self) -> list[Finding]:
        """Why its estimate cannot be trusted."""
        assert self.ratio is not None
        ratio, found = self.ratio, []
        if (worst := float(ratio.disagreements.max())) > AGREED:
            r_hat = 1 / math.sqrt(max(1 - worst, FALSE_ALARM))
            found.append(f"The Hamiltonian chains disagree (R-hat {r_hat:.2f})")
        if ratio.overlap < _FEWEST_OVERLAPPING:
            gap = ratio.stages[-1].gap
            found.append(f"Annealing forwards and backwards leaves a gap of {gap:.2g} in log Z")
        if ratio.has_outliers:
            found.append("Annealing forwards finds mass that the Hamiltonian chains never reach")
        findings = [Finding(f"{text}. Raise the limits, or reparameterise.") for text in found]
        if (hits := len(self.ensemble.ancestors.unique())) < ENOUGH_HITS:
            findings.append(stopped_early(f"only {hits} of the chains found a mode"))
        return findings

    def _steps_to(self, tolerance: float) -> float:
        """Of annealing. Chains that never mixed get only enough for a rough estimate."""
        assert self.ratio is not None
        ratio, window = self.ratio, self.ensemble.length * self.ensemble.leaps
        to_agree = float(ratio.disagreements.max()) / AGREED
        if to_agree > 1 and self.ensemble.is_hopeless:
            return window - ratio.steps
        # Chance outliers end in the burn-in, and missed mass comes again.
        to_pass = max(to_agree, _FEWEST_OVERLAPPING / max(ratio.overlap, 1), 2 * ratio.has_outliers)
        if ratio.steps > _PATIENCE * window and to_pass > 1:
            return 0
        to_tolerance = min(ratio.error / tolerance, 1 / FALSE_ALARM) ** 2
        return ratio.steps * (max(_FEWEST_MOVES / ratio.moves, to_pass, to_tolerance) - 1)

    def _spacing(self, schedule: Schedule) -> int:
        """The moves between rounds: as long as one run, until the chains are seen to agree."""
        ratio, moves = self.ratio, schedule.moves / self.ensemble.leaps
        agree = ratio and ratio.moves >= _FEWEST_MOVES and ratio.disagreements.max() < AGREED / 2
        return math.ceil(moves * (_SPACING if agree else 1))

    def _rounds(self, model: Model, tolerance: float, schedule: Schedule) -> int:
        """Of the next stage. It has one while the schedule still grows."""
        calls = round_calls(self.ensemble, schedule, self._spacing(schedule))
        affordable = int(model.account.allowance() / _MARGIN / calls)
        if self.ratio is None:
            return min(1, affordable)
        done, wanted = sum(stage.steps for stage in self.stages), self._steps_to(tolerance)
        # Small stages would each be another chance for the error to look small.
        steps = min(max(wanted, _GROWTH**3 * done), _GROWTH * done) if wanted > 0 else 0
        return min(math.ceil(steps / schedule.moves), affordable)


class Annealed(NamedTuple):
    """The modes that have an estimate, and what is wrong with the whole."""

    modes: list[ModeIntegral]
    findings: list[Finding]


def warm_up(model: Model, starts: Tensor, owner: str, draws: Tensor) -> list[Named]:
    """An ensemble for each mode that chains from `starts[B, d]` find, with a name of its own.

    Several modes suggest more. So while their number grows, the chains start again among them, with
    the help of any `draws[B, d]` of the prior.
    """
    journal, share = model.journal, model.account.share_after(_WARM_UP_SHARE)

    def wants_window(ensemble: Ensemble) -> bool:
        allowance = model.account.allowance()
        with model.account.up_to(share):
            is_affordable = _MARGIN * ensemble.window_calls < model.account.allowance()
        return is_affordable and ensemble.wants_window(model.tolerance, allowance)

    def windows(owner: str, ensemble: Ensemble) -> list[Named]:
        """Until it is ready, or has parted."""
        while True:
            name = f"{owner}, window {ensemble.windows + 1}"
            if not journal.decide(f"{name}, wanted", partial(wants_window, ensemble)):
                return [(name, journal.step(f"{name}, step", partial(retuned, model, ensemble)))]
            if len(parts := journal.step(name, partial(window, model, ensemble))) > 1:
                return [(f"{name}, mode {part.cell.own + 1}", part) for part in parts]
            (ensemble,) = parts

    with contextlib.suppress(LimitReachedError):
        found, known = windows(owner, journal.step(owner, partial(Ensemble.at, model, starts))), 1
        while known < len(found) < MOST_MODES and len(draws):
            known, name = len(found), f"{owner} among {len(found)} modes"
            among = partial(Ensemble.among, model, [part for _, part in found], draws)
            again = windows(name, journal.step(name, among))
            if len(again) > known or again[0][1].is_mixing:  # if they mix, they had only been slow
                found = again
            elif len(again) == known:
                others = [part for _, part in again]
                found = [(name, part.found_again_by(others)) for name, part in found]
        return found if len(found) == 1 else [windows(*part)[0] for part in found]
    return []


def anneal(model: Model, ensembles: list[Named]) -> Annealed:
    """Each mode roughly, and then to an error that suits its share of Z."""
    modes = [ModeIntegral(*named) for named in ensembles]
    for index, mode in enumerate(modes if len(modes) > 1 else ()):
        with model.account.up_to(model.account.share_after(1 / (len(modes) - index))):
            mode.advance(model, math.inf, modes)
    # Each mode's variance in Z is then in proportion to its share.
    tolerances = [model.tolerance / math.sqrt(max(one, FALSE_ALARM**2)) for one in shares_of(modes)]
    for tolerance, mode in zip(tolerances, modes, strict=True):
        mode.advance(model, tolerance, modes)
    done = [mode for mode in modes if mode.ratio is not None]
    findings = [] if len(done) == len(modes) else [stopped_early("a mode was never weighed")]
    # Backward weights are too high, if anything, so they show which modes cannot matter.
    highs = [float(mode.stages[-1].backward.max()) for mode in done]
    total = float(torch.tensor([mode.ratio.log_z for mode in done if mode.ratio]).logsumexp(0))
    for high, mode in zip(highs, done, strict=True):
        findings += mode.findings() if high > total + math.log(model.tolerance / 2) else []
    pairs = zip(tolerances, modes, strict=True)
    if (more := sum(max(0, mode.calls_to(error)) for error, mode in pairs)) > 0:
        total_calls = float(f"{model.account.usage.calls + more:.2g}")
        findings.append(
            Finding(f"It would take about {total_calls:,.0f} calls in all.", failed=False)
        )
    return Annealed(done, list(dict.fromkeys(findings)))


def _figures(model: Model, modes: list[ModeIntegral]) -> Figures:
    """None until every mode has an estimate."""
    if len(ratios := [mode.ratio for mode in modes if mode.ratio is not None]) < len(modes):
        return {}
    shares = shares_of(modes)
    more = sum(max(0, mode.calls_to(model.tolerance)) for mode in modes)
    return {
        "log_z": max(ratio.log_z for ratio in ratios) - math.log(max(shares)),
        "std_error": math.hypot(*(a * b.error for a, b in zip(shares, ratios, strict=True))),
        "num_modes": len(modes),
        "forecast_calls": model.account.usage.calls + more,
    }


def shares_of(modes: list[ModeIntegral]) -> list[float]:
    """Of Z."""
    log_z = [0.0 if mode.ratio is None else mode.ratio.log_z for mode in modes]
    return torch.tensor(log_z, dtype=torch.float64, device="cpu").softmax(0).tolist()
