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
from torchmis.search.exploration import Exploration, Visit
from torchmis.search.local_modes import Summits
from torchmis.search.prior_draws import with_traits

Start = tuple[Traits, Exploration]

_SOURCE = "an earlier checkpoint"


def first_step(model: Model, name: str, begin: Callable[[], Start]) -> Start:
    """`begin`, or what another release left. From here on the checkpoint keeps a start too."""
    ledger, checkpoint = model.ledger, model.ledger.run.checkpoint
    section, stored = checkpoint.scope + "start", checkpoint.recall(checkpoint.scope + "start")
    if not (checkpoint.scope or ledger.has(name)):
        model.account.reach(checkpoint.recall("spent"))
    latest = ledger.latest = dict[type, Any]()
    start = ledger.step(name, begin if stored is None else lambda: _warmed(model, stored, begin))
    checkpoint.keep(section, lambda: start_state(latest))
    checkpoint.keep("spent", model.account.state)
    return start


def keep_result(model: Model, result: Result) -> Result:
    """Put it into the checkpoint."""
    limits = (model.tolerance, model.account.max_calls)
    model.ledger.run.checkpoint.keep("result", lambda: result.to_state() | {"limits": limits})
    return result


def finished_result(model: Model) -> Result | None:
    """The stored one, unless it fell short and the limits now allow more."""
    if (stored := model.ledger.run.checkpoint.recall("result")) is None:
        return None
    state = moved(stored, model.space.device)
    same_limits = state.pop("limits") == (model.tolerance, model.account.max_calls)
    result = Result.from_state(state)
    is_good = result.reliable and result.std_error <= model.tolerance
    was_hurried = any("max_seconds" in text for text in result.warnings)
    return result if is_good or (same_limits and not was_hurried) else None


def start_state(latest: dict[type, Any]) -> dict[str, Any]:
    """From the latest outcome of each kind. Samples and mixtures begin with their `plain`."""
    traits, exploration = latest[Traits], latest[Exploration]
    plain, proposal, history = traits.periods > 0, latest.get(Proposal), latest.get(History)
    samples = [(plain, *visit.sample) for visit in exploration.visits]
    mixtures = [(plain, *guess[:3]) for guess in exploration.guesses]
    if history is not None and history.rounds:
        samples.append((history.plain, *history.sample().truncated()))
    if proposal is not None and proposal.mixture is not None:
        mixtures.append((proposal.plain, *proposal.mixture[:3]))
    return {
        "traits": tuple(traits),
        "draws": (*exploration.draws, exploration.num_draws),
        "modes": tuple(exploration.summits),
        "symmetry": exploration.symmetry and tuple(exploration.symmetry),
        "searches": (exploration.done, exploration.wanted + exploration.unfinished),
        "noise": exploration.roughness,
        "samples": samples,
        "mixtures": mixtures,
    }


def searched_in(state: dict[str, Any]) -> Start:
    """The part of a `start_state` that the searches found."""
    *draws, num_draws = state["draws"]
    done, wanted = state["searches"]
    found = Exploration(Points(*draws), num_draws, Summits(*state["modes"]))
    symmetry = state["symmetry"] and Symmetry(*state["symmetry"])
    found = found._replace(symmetry=symmetry, done=done, wanted=wanted, roughness=state["noise"])
    return Traits(*state["traits"]), found


def _warmed(model: Model, stored: dict[str, Any], begin: Callable[[], Start]) -> Start:
    state = moved(stored, model.space.device)
    traits, exploration = searched_in(state) if "traits" in state else begin()
    model = with_traits(model, traits)

    def converted(plain: Tensor, *fields: Tensor) -> Gaussians:
        guess = Gaussians(*fields).converted(model.space.with_plain(plain), model.space)
        return guess.select(indices_of(model.log_prior(guess.means) > -math.inf))

    samples = [Sample(*part).converted(model.in_plain(at), model) for at, *part in state["samples"]]
    visits = [Visit(_SOURCE, sample) for sample in samples if sample.ess > 2 * model.dim]
    guesses = [guess for part in state["mixtures"] if (guess := converted(*part)).size]
    return traits, exploration._replace(
        visits=(*exploration.visits, *visits), guesses=(*exploration.guesses, *guesses)
    )
