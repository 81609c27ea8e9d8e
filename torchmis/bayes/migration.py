"""Opening checkpoints of format version 1, whose pilots become the start of an exploration."""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmis.bayes.densities.gaussians import Gaussians
from torchmis.bayes.densities.sample import Sample
from torchmis.bayes.explore.ascent import climb_from
from torchmis.bayes.explore.exploration import Exploration, Visit
from torchmis.bayes.model.ledger import LimitReachedError
from torchmis.bayes.model.model import Model
from torchmis.bayes.priors.codings import Coding, Pushforward
from torchmis.bayes.priors.space import Parameter, Space
from torchmis.results.tally import Tally, Usage
from torchmis.running.run import Run

_PILOTS = ("pilot", "pilot 1", "pilot 2", "pilot with moves", "refinement")
_SOURCE = "a checkpoint of version 1"


def prior_fingerprint(run: Run, space: Space) -> Tensor:
    """Numbers that change if the prior does, as the checkpoint has them if they are the same.

    Version 1 took them in whichever coordinates it tried first, and that tells which those were.
    """
    standard, plain = _spaces(space)
    if _is_stored(run, plain):
        stored: Tensor = run.checkpoint.stored["settings"]["prior"]
        return stored
    return _fingerprint(run, standard)


def with_version_1(
    model: Model, exploration: Exploration, unrepaired: Callable[[], Space]
) -> Exploration:
    """With the fits and the points of an old checkpoint, whose calls then count as this run's."""
    progress = model.ledger.run.checkpoint.stored.get("progress", {})
    if not any(name in progress for name in _PILOTS):
        return exploration
    return model.ledger.step(_SOURCE, partial(_migrate, model, exploration, progress, unrepaired()))


def _spaces(space: Space) -> list[Space]:
    plain = space.mask(lambda of: of.example.plain is not None)
    return [space.with_plain(torch.zeros_like(plain)), space.with_plain(plain)]


def _fingerprint(run: Run, space: Space) -> Tensor:
    def drawn_directly(coding: Coding) -> Coding:
        """Version 1 drew a uniform as it is, where its coordinates were plain."""
        coding = copy.copy(coding)
        if coding.plain == "box":
            vars(coding)["sample"] = lambda like: torch.special.ndtri(torch.rand_like(like))
        return coding

    if space.plain is not None and space.plain.any():
        parameters = [
            of._replace(coding=lambda values, of=of: drawn_directly(of.coding(values)))  # type: ignore[misc]
            for of in space.parameters
        ]
        space = dataclasses.replace(space, parameters=parameters)
    with run.stream("settings"):
        return space.fingerprint(space.sample(16))


def _is_stored(run: Run, space: Space) -> bool:
    stored = run.checkpoint.stored.get("settings", {}).get("prior")
    if stored is None:
        return False
    own, tolerance = _fingerprint(run, space), torch.finfo(stored.dtype).eps ** 0.7
    alike = (own.shape, own.dtype) == (stored.shape, stored.dtype)
    return alike and torch.allclose(own, stored, tolerance, tolerance, equal_nan=True)


def _migrate(
    model: Model, exploration: Exploration, progress: dict[str, Any], before: Space
) -> Exploration:
    run, spaces, device = model.ledger.run, _spaces(model.space), model.space.device
    if model.space.has_prior and not _is_stored(run, _spaces(before)[0]):
        spaces.reverse()
    pilots = [(progress[name], spaces[name == "pilot 2"]) for name in _PILOTS if name in progress]
    tallies = [Tally.from_state(state) for state in progress.values() if "log_priorities" in state]
    for usage in [
        *(Usage(*pilot["usage"]) for pilot, _ in pilots),
        *(part.usage for part in tallies),
    ]:
        model.ledger.add(usage, 0, timed=False)

    if list(map(_kind, before.parameters)) != list(map(_kind, model.space.parameters)):
        return exploration  # those coordinates lost part of the prior, and so did the fit

    # The estimate ran on the pool of the pilot that had come furthest.
    best, space = max(pilots, key=lambda pair: _merit(pair[0]))
    samples = [sample for pilot, own in pilots for sample in _samples(model, pilot, own)]
    for tally in tallies:
        x = space.convert(tally.x.to(device), model.space)
        # Their likelihoods were not kept. To the fit they are all equally high.
        samples.append(Sample.of(x, -model.log_prior(x), tally.log_weights.to(device)))
    visits = [
        Visit(_SOURCE, sample.truncated()) for sample in samples if sample.ess > 2 * model.dim
    ]
    exploration = exploration._replace(visits=(*exploration.visits, *visits))
    if best["fit"] is None:
        return exploration
    guess = Gaussians(*(part.to(device) for part in best["fit"])).converted(space, model.space)
    guess = guess.select(model.log_prior(guess.means).isfinite().nonzero()[:, 0])
    if not guess.size:
        return exploration
    exploration = exploration._replace(guesses=(*exploration.guesses, guess))
    try:
        with model.ledger.up_to(0.6):
            return (
                climb_from(model, exploration, guess.means)
                if len(exploration.draws.x)
                else exploration
            )
    except LimitReachedError:
        return exploration


def _kind(parameter: Parameter) -> type:
    coding = parameter.example
    while isinstance(coding, Pushforward):
        coding = coding.base
    return type(coding)


def _merit(pilot: dict[str, Any]) -> tuple[float, float]:
    return pilot["beta"], -pilot["variance"] * (4 if pilot["heavy_tailed"] else 1)


def _samples(model: Model, pilot: dict[str, Any], space: Space) -> Iterator[Sample]:
    """The points of a pilot's last stages, weighted for the posterior."""
    stages = [[part.to(space.device) for part in stage[2:]] for stage in pilot["window"]]
    if stages:
        u, log_prior, log_likelihood = (
            torch.cat(parts) for parts in list(zip(*stages, strict=True))[:3]
        )
        log_proposal = torch.cat([stage[3].logsumexp(0) for stage in stages])
        yield Sample.of(
            space.convert(u, model.space), log_likelihood, log_prior + log_likelihood - log_proposal
        )
    if pilot["particles"] is not None and pilot["beta"] == 1:
        x = space.convert(pilot["particles"].to(space.device), model.space)
        yield Sample.of(x, -model.log_prior(x))
