"""What a checkpoint of `evidence` holds for every later release, as plain data.

The code that wrote a checkpoint replays its steps. Any other takes its finished result, or else
starts from its modes, fitted mixtures and weighted points. The parts that last are:

    "spent"     the calls so far
    "result"    the state of a `Result`, with the "limits" that it was found under
    "start"     see `start_state`; a hierarchy has a second one, for its shared values
"""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchmis.adaptive.history import History
from torchmis.adaptive.proposal import Proposal
from torchmis.densities.gaussians import Gaussians
from torchmis.densities.sample import Sample
from torchmis.model.model import Model, Points, Traits
from torchmis.model.symmetry import Symmetry
from torchmis.ops.shapes import indices_of, moved
from torchmis.results.result import Result
from torchmis.search.exploration import Exploration, PilotSample
from torchmis.search.local_modes import LocalModes
from torchmis.search.prior_draws import with_traits

Start = tuple[Traits, Exploration]

_SOURCE = "an earlier checkpoint"


def first_step(model: Model, name: str, begin: Callable[[], Start]) -> Start:
    """`begin`, or what another release left. From here on the checkpoint keeps a start too."""
    journal, checkpoint = model.journal, model.journal.run.checkpoint
    section, stored = checkpoint.scope + "start", checkpoint.recall(checkpoint.scope + "start")
    if not (checkpoint.scope or journal.has(name)):
        model.account.reach(checkpoint.recall("spent"))
    latest = journal.latest = dict[type, Any]()
    start = journal.step(name, begin if stored is None else lambda: _warmed(model, stored, begin))
    checkpoint.keep(section, lambda: start_state(latest))
    checkpoint.keep("spent", model.account.state)
    return start


def keep_result(model: Model, result: Result) -> Result:
    """Put it into the checkpoint."""
    limits = (model.tolerance, model.account.max_calls)
    model.journal.run.checkpoint.keep("result", lambda: result.to_state() | {"limits": limits})
    return result


def finished_result(model: Model) -> Result | None:
    """The stored one, unless it fell short and the limits now allow more."""
    if (stored := model.journal.run.checkpoint.recall("result")) is None:
        return None
    state = moved(stored, model.space.device)
    same_limits = state.pop("limits") == (model.tolerance, model.account.max_calls)
    result = Result.from_state(state)
    is_good = result.reliable and result.std_error <= model.tolerance
    was_hurried = any("max_seconds" in text for text in result.warnings)
    return result if is_good or (same_limits and not was_hurried) else None


def start_state(latest: dict[type, Any]) -> dict[str, Any]:
    """From the latest outcome of each kind. Samples and mixtures begin with their `natural`."""
    traits, exploration = latest[Traits], latest[Exploration]
    natural, proposal, history = traits.periods > 0, latest.get(Proposal), latest.get(History)
    samples = [(natural, *pilot.sample) for pilot in exploration.pilots]
    mixtures = [(natural, *guess[:3]) for guess in exploration.guesses]
    if history is not None and history.rounds:
        samples.append((history.natural, *history.sample().truncated()))
    if proposal is not None and proposal.mixture is not None:
        mixtures.append((proposal.natural, *proposal.mixture[:3]))
    return {
        "traits": tuple(traits),
        "draws": (*exploration.draws, exploration.num_draws),
        "modes": tuple(exploration.modes),
        "symmetry": exploration.symmetry and tuple(exploration.symmetry),
        "searches": (exploration.done, exploration.wanted + exploration.unfinished),
        "noise": exploration.noise_level,
        "samples": samples,
        "mixtures": mixtures,
    }


def searched_in(state: dict[str, Any]) -> Start:
    """The part of a `start_state` that the searches found."""
    *draws, num_draws = state["draws"]
    done, wanted = state["searches"]
    found = Exploration(Points(*draws), num_draws, LocalModes(*state["modes"]))
    symmetry = state["symmetry"] and Symmetry(*state["symmetry"])
    found = found._replace(symmetry=symmetry, done=done, wanted=wanted, noise_level=state["noise"])
    return Traits(*state["traits"]), found


def _warmed(model: Model, stored: dict[str, Any], begin: Callable[[], Start]) -> Start:
    state = moved(stored, model.space.device)
    traits, exploration = searched_in(state) if "traits" in state else begin()
    model = with_traits(model, traits)

    def converted(natural: Tensor, *fields: Tensor) -> Gaussians:
        guess = Gaussians(*fields).converted(model.space.with_natural(natural), model.space)
        return guess.select(indices_of(model.log_prior(guess.means) > -math.inf))

    samples = [
        Sample(*part).converted(model.in_natural(at), model) for at, *part in state["samples"]
    ]
    pilots = [PilotSample(_SOURCE, sample) for sample in samples if sample.ess > 2 * model.dim]
    guesses = [guess for part in state["mixtures"] if (guess := converted(*part)).size]
    return traits, exploration._replace(
        pilots=(*exploration.pilots, *pilots), guesses=(*exploration.guesses, *guesses)
    )
