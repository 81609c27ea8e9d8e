"""Rounds at the posterior itself: fit components, try the pool out, and refit if that pays."""

import math
from collections.abc import Iterator
from functools import partial

from torchmis.adaptive.candidates import Candidates
from torchmis.adaptive.emulated import emulated, with_best_screen
from torchmis.adaptive.history import History
from torchmis.adaptive.proposal import POORLY_SERVED, FittedPool, Proposal
from torchmis.adaptive.reach import beyond_reach, fewest_draws, has_chains
from torchmis.adaptive.refits import refitted, with_sample
from torchmis.adaptive.screen import TRUSTS
from torchmis.adaptive.shares import Entry, fit_shares, with_families
from torchmis.adaptive.start import choose_natural, start_from
from torchmis.adaptive.trial import Trial, amis_step, enough_points, follow
from torchmis.densities.chains import sweep_cost
from torchmis.densities.gaussians import free_parameters
from torchmis.densities.sample import OUTLIERS, Sample
from torchmis.model.model import Model, floor_below
from torchmis.ops.floats import capped_exp
from torchmis.reporting.monitor import Figures
from torchmis.results.pareto import INFINITE_VARIANCE
from torchmis.running.account import LimitReachedError
from torchmis.search.exploration import Exploration
from torchmis.settings import CHECKED_ESS, PAYS

_SHARE = 0.75  # of the limits on calls and time
# Draws: to judge a pool, to learn a shape, and the most that the history can take in at once.
_SMALLEST_TRIAL, _FIRST_TRIAL, _LARGEST_TRIAL = 128, 512, 32_000
_GROWTH, _EACH_COMPONENT, _EACH_PARAMETER = 1.3, 8, 3  # from one trial to the next, and draws
_OF_THE_SEARCH = {False: 20, True: 8}  # its calls for one draw, by whether a tail is suspected
_LEAST_VARIANCE = 0.2  # of a weight: what reserved shares and heavy tails cost any fit
_PATIENCE, _MOST_STAGES = 5, 24  # stages that may fail to improve on the best, and all of them
_JUDGING = 3  # learning a shape takes this many times the calls that judging it does
_MANY_DIMENSIONS = 200  # in which a trial is too small to meet the heavy weights
# Spreads of the log-weights at which annealing is the cheaper, if each refit were to halve them.
_HOPELESS = (8.0, 4.0, 2.0)
_IMPROVES = 0.8  # the share of the best variance that a stage must beat
_MOST_FAILED_SCREENS = 2  # in a row, after which emulators are not worth their time
_TRUSTED_ESS = 50  # a trial that rests on fewer points understates the variance
_UNEVEN, _SHOWS_TAILS = 0.6, 1000  # the variance of a weight, and an ESS of all the rounds


def fit(
    model: Model,
    exploration: Exploration,
    history: History | None = None,
    earlier: Proposal | None = None,
    may_give_up: bool = False,
) -> tuple[Proposal, History]:
    """The best proposal that is worth its calls. `earlier` is one that has been found wanting."""
    natural = choose_natural(model, exploration)
    inner, standing, proposal = start_from(model, natural, exploration, earlier)
    history = history or History.of(model, exploration.draws, exploration.num_draws)
    found = proposal, history.seen_from(inner)
    try:
        with model.account.up_to(_SHARE):
            for better in _stages(inner, standing, *found, earlier is not None, may_give_up):
                found = better
    except LimitReachedError:
        pass  # any proposal gives an unbiased estimate, and the checks judge that
    return found


def _stages(
    model: Model,
    standing: list[Entry],
    proposal: Proposal,
    history: History,
    suspect: bool,
    may_give_up: bool,
) -> Iterator[tuple[Proposal, History]]:
    """Each proposal that has been tried. While one is `suspect`, it may lack a tail."""
    # What was hard to find is judged on more draws.
    candidates, size = Candidates(), model.account.spent // _OF_THE_SEARCH[suspect]
    size = max(size, _SMALLEST_TRIAL, _EACH_COMPONENT * len(proposal.shares))
    best, idle, with_chains = math.inf, list[int](), False
    trust, failed_screens = TRUSTS[0], 0
    if proposal.sample is not None or history.rounds:
        proposal, candidates = refitted(model, proposal, history, candidates)
        simple = history.rounds and not proposal.irregular
        size = max(size, _FIRST_TRIAL * (not simple))
    for stage in range(_MOST_STAGES):
        entries = [*standing, *candidates.entries]
        proposal = with_families(model, proposal, entries)
        if proposal.variance == math.inf:
            yield proposal, history
        size = min(size, model.sample_size(_LARGEST_TRIAL, model.dim))
        pool = FittedPool(model.above(proposal.floor), proposal)
        if failed_screens < _MOST_FAILED_SCREENS:
            pool = emulated(pool, entries, history, trust)
        # Where chains teach one Gaussian, draws only have to judge it.
        count = size // _JUDGING if with_chains and proposal.num_gaussians == 1 else size
        count = max(1, min(count, model.account.calls_left()))
        proposal, trial, history = amis_step(pool, count, history)
        if not len(trial.points.x):
            return
        history = history.lightened(model, 1.0, enough_points(model, proposal.num_gaussians))
        if proposal.screen is not None:
            proposal = with_best_screen(FittedPool(pool.model, proposal), trial)
            # A screen evens the weights out, and so hides the signs of an irregular shape.
            proposal = proposal._replace(irregular=proposal.irregular or bool(proposal.screen))
            failed_screens = failed_screens + 1 if proposal.screen is None else 0
            trust = TRUSTS[0] if proposal.screen is None else proposal.screen.trust
        proposal = _measured(model, proposal, trial)
        model.journal.show(partial(_figures, model, proposal, trial))
        lacking, ahead = beyond_reach(history, FittedPool(model, proposal), trial)
        is_hopeless = may_give_up and trial.spread > _HOPELESS[min(stage, len(_HOPELESS) - 1)]
        yield (proposal := proposal._replace(lacking=lacking, is_hopeless=is_hopeless)), history
        if proposal.is_hopeless:
            return
        improved = proposal.variance < _IMPROVES * best
        best, idle = (proposal.variance, []) if improved else (best, [*idle, size])
        size = max(int(_GROWTH * size), _FIRST_TRIAL)
        size = max(size, min(_EACH_PARAMETER * free_parameters(model.dim), _LARGEST_TRIAL // 4))
        poor = proposal.variance > POORLY_SERVED and proposal.mixture is not None
        with_chains = poor and _chains_pay(model, proposal, trial, suspect)
        cost = size * (1 + with_chains) + sum(idle)
        pays = len(idle) < _PATIENCE and _pays(model, proposal, trial, history, cost)
        # The checks would send back a poor fit with a heavy tail.
        pays |= poor and trial.pareto_k > INFINITE_VARIANCE and len(idle) < 2
        if not pays and ahead <= model.tolerance / 2:
            return

        suspect, scores = suspect or not pays, None
        if with_chains:
            chains, grads = follow(pool, trial, size)
            shares = fit_shares(pool, Sample.pooled([trial.sample, chains])).shares
            proposal = with_sample(model, proposal._replace(shares=shares), chains)
            scores = chains.x, grads
        proposal = proposal._replace(irregular=proposal.irregular or not pays)
        candidates = candidates._replace(weights=proposal.totals[len(standing) : len(entries)])
        proposal, candidates = refitted(model, proposal, history, candidates, scores)


def _measured(model: Model, proposal: Proposal, trial: Trial) -> Proposal:
    log_prior = trial.points.log_prior[trial.sample.typical()]
    floor = min(proposal.floor, floor_below(log_prior))
    variance = trial.variance(FittedPool(model, proposal))
    if model.dim > _MANY_DIMENSIONS:
        variance = max(variance, capped_exp(trial.spread**2) - 1)
    return proposal._replace(floor=floor, variance=variance)


def _figures(model: Model, proposal: Proposal, trial: Trial) -> Figures:
    more = proposal.variance / model.tolerance**2 * model.account.cost
    figures = {"log_z": trial.log_z, "std_error": math.sqrt(proposal.variance / trial.size)}
    return figures | {"forecast_calls": model.account.usage.calls + more}


def _pays(model: Model, proposal: Proposal, trial: Trial, history: History, calls: int) -> bool:
    """Whether a better fit could save more than these calls, or too little is known of this one."""
    saving = (proposal.variance - _LEAST_VARIANCE) * max(CHECKED_ESS, model.tolerance**-2)
    if proposal.variance > _UNEVEN and not has_chains(model):
        # The rounds alone must show its tails, and the more so, the harder it was to find.
        wanted = min(max(_SHOWS_TAILS, fewest_draws(model) / 2), 2 * _SHOWS_TAILS)
        if history.sample(count=OUTLIERS).ess < wanted:
            return True
    unsure = trial.size < _TRUSTED_ESS * (1 + proposal.variance)
    return unsure or min(saving, model.account.calls_left()) > PAYS * calls


def _chains_pay(model: Model, proposal: Proposal, trial: Trial, suspect: bool) -> bool:
    """Whether they give more effective points a call than draws do, or the draws gave too few."""
    cheaper = proposal.variance > 2 * sweep_cost(model)
    if not has_chains(model):
        return cheaper and suspect and not model.traits.noisy
    return cheaper or trial.sample.ess < free_parameters(model.dim)
