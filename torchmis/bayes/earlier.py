"""Reading the checkpoints of `evidence` of versions 1 to 3 into the parts that `stored` describes.

Their steps are plain dicts here: `{"kind": ..., "fields": ...}` in versions 2 and 3, and a pilot's
state in version 1. The names in quotes are those of the files, and never change.
"""

import copy
import dataclasses
import math
import re
from typing import Any

import torch
from torch import Tensor

from torchmis.adaptive.designs import SobolRaoBlackwell
from torchmis.adaptive.integrate import summarised
from torchmis.adaptive.proposal import FittedPool, Proposal
from torchmis.annealing.modified import AnnealedSMC
from torchmis.audit.weights import has_gaps
from torchmis.bayes.answer.modes import Modes
from torchmis.bayes.answer.report import report
from torchmis.bayes.stored import searched_in
from torchmis.estimators.balance import BalanceHeuristic
from torchmis.estimators.base import Task
from torchmis.estimators.findings import Finding, stopped_early
from torchmis.model.model import Model
from torchmis.ops.shapes import moved
from torchmis.priors.codings import Coding
from torchmis.priors.space import Space
from torchmis.results.result import Result
from torchmis.results.tally import Tally, Usage
from torchmis.search.multistart import MULTISTART
from torchmis.search.ravines import stuck

_SHARED, _NESTED = "shared values: ", "an earlier version"
_PILOTS = ("pilot", "pilot 1", "pilot 2", "pilot with moves", "refinement")


def lasting_parts(model: Model, stored: dict[str, Any], began_natural: bool) -> dict[str, Any]:
    """`began_natural` says in which coordinates a run of version 1 began."""
    steps, settings = moved(stored["progress"], model.space.device), stored["settings"]
    if (nested := steps.pop(_NESTED, None)) and not steps:
        return lasting_parts(model, nested, began_natural)
    usage, batches = Usage(), 0
    for state in steps.values():  # a step stores the total so far, and a tally or a pilot its own
        if "batches" in state and state["usage"][0] >= usage.calls:
            usage, batches = Usage(*state["usage"]), state["batches"]
        elif "usage" in state and "batches" not in state:
            usage = usage.plus(Usage(*state["usage"]))
    parts: dict[str, Any] = {"spent": {"usage": tuple(usage), "batches": batches}}
    own = {name: state for name, state in steps.items() if not name.startswith(_SHARED)}
    parts["start"] = start = _start(own) or _start_of_version_1(model, own, began_natural)
    inner = {name.removeprefix(_SHARED): steps[name] for name in steps if name not in own}
    if plan := _latest(own, "LatentPlan"):
        shared = plan["frame"]["fields"]["layout"]["fields"]["shared"]
        parts[f"shared values {shared.tolist()}: start"] = start = _start(inner)
    if start and (result := _result(model, inner or own, start, plan, settings, parts["spent"])):
        limits = settings["tolerance"], settings["max_calls"]
        parts["result"] = result.to_state() | {"limits": limits}
    return parts


def in_natural_coordinates(space: Space) -> Space:
    """As version 1 could have them. It drew a uniform as it is, and knew a prior by its draws."""

    def drawn_directly(coding: Coding) -> Coding:
        if (coding := copy.copy(coding)).natural == "box":
            vars(coding)["sample"] = lambda like: torch.special.ndtri(torch.rand_like(like))
        return coding

    parameters = [
        of._replace(coding=lambda values, of=of: drawn_directly(of.coding(values)))  # type: ignore[misc]
        for of in space.parameters
    ]
    return dataclasses.replace(space, parameters=parameters, natural=_may_be_natural(space))


def _may_be_natural(space: Space) -> Tensor:
    return space.mask(lambda of: of.example.natural is not None)


def _latest(steps: dict[str, Any], kind: str) -> Any:
    """The fields of the last outcome of this kind, or `None`."""
    outcomes = [state["outcome"] for state in steps.values() if "outcome" in state]
    parts = [part for one in outcomes for part in (one if isinstance(one, tuple) else (one,))]
    found = [part["fields"] for part in parts if isinstance(part, dict) and part["kind"] == kind]
    return found[-1] if found else None


def _bare(packed: Any) -> Any:
    return tuple(packed["fields"].values()) if isinstance(packed, dict) else packed


def _named(searches: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(MULTISTART.name if name == "climbs" else name for name in searches)


def _start(steps: dict[str, Any]) -> dict[str, Any] | None:
    traits, found, fit = (_latest(steps, kind) for kind in ("Traits", "Exploration", "Proposal"))
    if found is None:
        return None
    natural, pilots = traits["periods"] > 0, [visit["fields"] for visit in found["visits"]]
    # Version 2 kept the prior's draws as a visit too.
    samples = [(natural, *_bare(one["sample"])) for one in pilots if "prior" not in one["source"]]
    mixtures = [(natural, *_bare(guess)[:3]) for guess in found["guesses"]]
    if fit is not None:
        samples += [(fit["plain"], *_bare(fit["sample"]))] if fit["sample"] else []
        mixtures += [(fit["plain"], *_bare(fit["mixture"])[:3])] if fit["mixture"] else []
    if (history := _latest(steps, "History")) and history["rounds"]:
        x, _, log_likelihood = _bare(history["points"])
        log_weights = log_likelihood - history["log_cover"] + history["log_copies"]
        samples.append((history["plain"], x, log_weights.log_softmax(0), log_likelihood))
    return {
        "traits": tuple(traits.values()),
        "draws": (*_bare(found["draws"]), found["num_draws"]),
        "modes": _bare(found["summits"]),
        "symmetry": _bare(found["symmetry"]),
        "searches": (_named(found["done"]), _named(found["wanted"] + found["unfinished"])),
        "noise": found.get("roughness", 0.0),
        "samples": samples,
        "mixtures": mixtures,
        "plain": natural if fit is None else fit["plain"],
    }


def _start_of_version_1(model: Model, steps: dict[str, Any], began_natural: bool) -> Any:
    """The fit of the pilot that had come furthest, on which the estimate ran."""

    def merit(name: str) -> tuple[float, float]:
        pilot = steps[name]
        return pilot["beta"], -pilot["variance"] * (4 if pilot["heavy_tailed"] else 1)

    if (name := max((name for name in _PILOTS if name in steps), key=merit, default=None)) is None:
        return None
    pilot, natural = (
        steps[name],
        _may_be_natural(model.space) & (began_natural != (name == "pilot 2")),
    )
    mixtures = [] if pilot["fit"] is None else [(natural, *pilot["fit"])]
    arrived = pilot["beta"] == 1 and pilot["variance"] < math.inf and not pilot.get("unexplored")
    return {"samples": [], "mixtures": mixtures, "plain": natural, "arrived": arrived}


def _result(
    model: Model, steps: dict[str, Any], start: Any, plan: Any, settings: Any, spent: Any
) -> Result | None:
    """That of a run which had finished."""
    rounds = [name for name, state in steps.items() if "log_priorities" in state]
    last = next(name for name in reversed(steps) if name != "total")
    ending = re.fullmatch(r"modes (\d+, of (\d+) draws)", last)
    if not (rounds and (ending or (last in rounds and start.get("arrived")))):
        return None
    inner = model if plan else model.in_natural(start["plain"])
    prior = FittedPool(inner, Proposal.of_the_prior(inner))
    own = [name for name in rounds if name.startswith(rounds[-1].rpartition("round")[0])]
    tallies = [Tally.from_state(moved(steps[name], "cpu")) for name in own]
    tally = Tally.merge(tallies, model.journal.run.budget.capacity(prior))
    replicates, is_sobol = len(tally.log_z), bool(ending) and not tally.trace
    draws = int(ending[2]) if ending else 40 * replicates if tally.trace else tally.usage.calls
    natural = SobolRaoBlackwell(prior) if ending else BalanceHeuristic("stratified")
    model.account.reach(spent)
    task = Task(inner.target, prior.mixture(), math.ceil(draws / replicates), is_sobol)
    result = summarised(inner, tally, task, AnnealedSMC() if tally.trace else natural, False)
    if not ending:  # version 1 stored no checks, and no sign that it had come to its end
        result = report(inner, result, [], Modes(prior.proposal.shares[:0], tally.x[:0]))
        is_whole = replicates >= (24 if tally.trace else 64) and (
            tally.trace or not has_gaps(result)
        )
        is_good = result.reliable and result.std_error <= settings["tolerance"]
        return result if is_whole and is_good else None

    checks, modes = (steps[f"{step} {ending[1]}"]["outcome"] for step in ("checks", "modes"))
    checks, (traits, exploration) = [one["fields"] for one in checks], searched_in(start)
    stops = (plan or {}).get("stalls", ()) + _latest(steps, "Exploration")["stalls"]
    findings = [Finding(one["text"]) for one in checks if one.get("slack") is None]
    findings += map(stopped_early, stops[:1])
    findings += stuck(dataclasses.replace(model, traits=traits), exploration)
    widened = math.hypot(result.std_error, *(one.get("slack") or 0 for one in checks))
    error = max(result.std_error, min(widened, math.nextafter(settings["tolerance"], 0)))
    result = report(inner, result, findings, Modes(*_bare(modes)))
    structure = plan and f"a hierarchy with {len(traits.spread)} shared values"
    return dataclasses.replace(result, std_error=error, structure=result.structure or structure)
