"""The searches in order of cost, and running those that a problem shows it needs."""

import dataclasses
import functools

from torchmis.model.model import Model
from torchmis.running.account import LimitReachedError
from torchmis.search.beyond import BEYOND
from torchmis.search.exploration import Exploration, Search
from torchmis.search.multistart import MULTISTART, SWEEP, with_news
from torchmis.search.ravines import RAVINES
from torchmis.search.scans import SCANS

SEARCHES = (MULTISTART, SWEEP, BEYOND, SCANS, RAVINES)

_SHARE = 0.6  # of the limits on calls and time


def explore(model: Model, exploration: Exploration, gives_way: bool = False) -> Exploration:
    """Run each search that is wanted, or is needed and has not yet run.

    What one finds may call for an earlier one, so all get two turns. If it `gives_way` to another
    route, it ends as soon as the modes that it has found mislead, and leaves the rest wanted.
    """
    for search in 2 * SEARCHES if len(exploration.draws.x) else ():
        runs = exploration.done.count(search.name)
        is_needed = functools.partial(search.is_needed, model, exploration)
        if search.name in exploration.wanted or (
            (search.repeats or not runs) and model.journal.run.processes.first(is_needed)
        ):
            work = functools.partial(run_search, search, model, exploration, gives_way)
            exploration = model.journal.step(f"{search.name}, run {runs + 1}", work)
            if gives_way and exploration.modes_mislead:
                break
    return exploration


def run_search(
    search: Search, model: Model, exploration: Exploration, gives_way: bool = False
) -> Exploration:
    """The last that a search yields, with a note if a limit cut it short."""
    before = exploration
    try:
        with model.account.up_to(_SHARE):
            for better in search.run(dataclasses.replace(model, forgives=True), exploration):
                exploration = better
                if gives_way and better.modes_mislead:
                    ended = better.after(search.name)
                    return ended._replace(wanted=(*ended.wanted, search.name))
    except LimitReachedError as limit:
        reason = f"{limit} ran out during the search by {search.name}"
        exploration = exploration.cut_short(search.name).stopped(reason)
    return with_news(model, before, exploration).after(search.name)
