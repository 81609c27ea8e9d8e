"""What each idea in `evidence` is worth: the problems that used it run again without it.

The problems are the yardstick's, some with a component too many, and with `--tables FOLDER` the
rows of its hard_problems.py and black_box_problems.py. A row has the problems that used the idea,
how many verdicts get worse and better without it, and the geometric mean of the ratio of calls.
Any change to the random stream moves a verdict now and then, as the row "another seed" shows.
With `--own`, an idea that few of those need gets a problem that was made for it.

Usage: python -m benchmarks.ablation --workers 2 [IDEA ...]
"""

import argparse
import contextlib
import importlib
import math
import multiprocessing
import signal
import sys
import time
from functools import cache, partial
from unittest import mock

import numpy as np
import torch

import torchmis as tm
from benchmarks.models import needs, spare
from benchmarks.models.generated import generate
from torchmis.bayes.checks.frontier import Frontier


def nothing(*_, **__):
    return ()


def none(*_, **__):
    return None


def argument(index):
    return lambda *arguments, **_: arguments[index]


# An idea's function under `torchmis.bayes`, and what takes its place.
IDEAS = {
    "scans": ("explore.scans:scan", nothing),
    "scans that turn an angle": ("explore.scans:_with_angles", lambda _, x, *__: x[None][:0]),
    "recombined labels": ("explore.scans:_recombined", lambda _, x, *__: x[None][:0]),
    "surprising starts": ("explore.climbs:_surprise", lambda _, e: torch.rand_like(e.draws[1])),
    "Newton's steps": ("explore.newton:_MOST_STEPS", 1),
    "tangents of ridges": ("explore.curvature:within_ridge", argument(3)),
    "curvature beside cliffs": ("explore.curvature:_SHEER", math.inf),
    "starts off the walls": ("explore.newton:_off_the_walls", argument(1)),
    "hits shared along a ridge": ("explore.basins:with_shared_hits", argument(1)),
    "paths that follow ridges": ("explore.basins:_corner", lambda _, chord: chord / 2),
    "matched slopes": ("fit.offers:is_scant", lambda *_: False),
    "variational steps": ("densities.scores:variational", argument(1)),
    "smooth histograms": ("fit.product:_PENALTY", -math.inf),
    "the straightest basis": ("fit.curved:_straightest_first", argument(2)),
    "stuck rounds hand over": ("fit.tempering:_is_stuck", none),
    "foresight": ("fit.quadratic:foresee", lambda _, __, mixture: (mixture, 0.0)),
    "coordinates for a leap": ("fit.coordinates:plain_for_a_leap", none),
    "quadratic components": ("fit.quadratic:fit_quadratic", nothing),
    "warmed samples": ("fit.refits:_warmed", argument(1)),
    "product components": ("fit.product:fit_product", nothing),
    "curved components": ("fit.curved:fit_curved", nothing),
    "sheared curves": ("fit.curved:_TURNED", 0),
    "permuted copies": ("fit.copies:fit_copies", nothing),
    "wider copies of summits": ("fit.laplace:widened", argument(1)),
    "scouts in the fit": ("fit.offers:with_scouts", argument(0)),
    "splitting components": ("densities.growth:_split", argument(0)),
    "chains that teach the fit": ("fit.stages:_chains_pay", lambda *_: False),
    "annealing": ("integrate.designs:annealing_steps", lambda *_: 0),
    "giving an estimate up": ("integrate.rounds:_is_surprising", lambda *_: False),
    "check of summits": ("checks.summits:check_summits", none),
    "check beyond the pool's reach": ("checks.beyond:check_beyond", none),
    "scouts in that check": ("checks.frontier:by_scouts", lambda *_: Frontier("Nothing")),
    "chains in that check": ("checks.frontier:by_chains", lambda *_: Frontier("Nothing")),
    "check of unseen modes": ("checks.unseen:check_unseen", none),
    "check of searches": ("checks.searches:check_searches", none),
    "check of the tail": ("checks.weights:check_tail", none),
    "check of the floor": ("checks.weights:check_floor", none),
    "check of edges": ("checks.edges:check_edges", none),
}
# For an idea that few problems need: one that does, and the tolerance.
OWN = {
    "scans": (needs.period, 0.03),
    "scans that turn an angle": (needs.phase, 0.03),
    "recombined labels": (needs.pairs, 0.03),
    "surprising starts": (needs.small_basin, 0.03),
    "Newton's steps": (needs.needles, 0.03),
    **dict.fromkeys(
        ["tangents of ridges", "hits shared along a ridge", "paths that follow ridges"],
        (partial(needs.shell, 4), 0.03),
    ),
    "stuck rounds hand over": (lambda: generate(60120).problem, 0.05),
    "quadratic components": (lambda: needs.without_gradients(needs.skewed(20, 0.15)), 0.005),
    "product components": (needs.wells, 0.03),
    "smooth histograms": (lambda: needs.without_gradients(needs.skewed(16, 0.6, False)), 0.02),
    **dict.fromkeys(["curved components", "the straightest basis"], (needs.bananas, 0.03)),
    **dict.fromkeys(["sheared curves", "warmed samples"], (partial(needs.bananas, 10), 0.03)),
    "matched slopes": (partial(needs.skewed, 50, 0.12), 0.03),
    "wider copies of summits": (needs.skirt, 0.03),
    "splitting components": (lambda: needs.without_gradients(needs.twins()), 0.03),
    "chains that teach the fit": (partial(needs.skewed, 30, 0.3), 0.03),
}
OWN_SEEDS, OWN_CALLS = 4, 300_000
# Its calls vary by 40% from seed to seed, which hides a saving of a fifth from a few seeds.
MORE_SEEDS = {"warmed samples": 40}
CONTROL = "another seed"
RANKS = {"ok": 0, "flagged": 1, "slow": 1, "wrong": 2}
HARD = ["peaks 16", "peaks 32", "switched 5", "lattice 6", "wells 8", "counts 50"]
HARD += ["rastrigin 10", "rosenbrock 10", "planets 1"]
BLACK_BOX = ["supernovae 0", "pelts 0", "log_gamma 10", "lines 2", "scales 16", "funnel 20"]


@cache
def problem(name):
    """The likelihood, the prior, log Z and the tolerance."""
    table, family, size = name.split()
    if table == "yardstick":
        found, _, _, tolerance = generate(int(size))
        return *found, tolerance
    if table == "spare":
        likelihood, prior, log_z = spare.planets(2, [3.0, 1.0], int(size))
        return likelihood, prior, log_z(), 0.05
    build = getattr(importlib.import_module(f"{table}_problems"), family)
    if table == "hard":
        return *build(int(size), 0), 0.02
    likelihood, transform, dim, log_z = build(int(size))
    return tm.BlackBox(likelihood, True), tm.UnitCube(transform, dim, True), log_z, 0.05


@contextlib.contextmanager
def replaced(place, change):
    """Wherever `torchmis.bayes` holds a function: by name, or in a list such as `CHECKS`."""
    module, name = f"torchmis.bayes.{place}".split(":")
    old = getattr(sys.modules[module], name)
    new, is_own = change(old), getattr(old, "__module__", None) == module

    def swapped(value):
        if isinstance(value, tuple):
            parts = [swapped(part) for part in value]
            if any(part is not before for part, before in zip(parts, value, strict=True)):
                return getattr(value, "_make", tuple)(parts)
        return new if value is old else value

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(sys.modules[module], name, new))
        for other in [
            held for key, held in sys.modules.items() if "torchmis.bayes" in key
        ] * is_own:
            for key, value in list(vars(other).items()):
                if (changed := swapped(value)) is not value:
                    stack.enter_context(mock.patch.object(other, key, changed))
        yield


def watched(used, idea, old):
    """An idea was used if its function returned something. One that is a number always was."""
    if not callable(old):
        used.add(idea)
        return old

    def function(*arguments, **options):
        found = old(*arguments, **options)
        if found is not None and (not isinstance(found, int | tuple | list) or found):
            used.add(idea)
        return found

    return function


def _too_slow(*_):
    raise KeyboardInterrupt


def run(job):
    name, idea, seconds = job
    torch.set_num_threads(1)
    (*model, log_z, tolerance), used = problem(name), set()
    with contextlib.ExitStack() as stack:
        for each, (place, off) in IDEAS.items():
            if idea in (None, each):
                change = partial(watched, used, each) if idea is None else lambda _, off=off: off
                stack.enter_context(replaced(place, change))
        signal.signal(signal.SIGALRM, _too_slow)
        signal.alarm(math.ceil(seconds))
        start = time.perf_counter()
        try:
            result = tm.evidence(*model, tolerance, seed=int(idea == CONTROL), progress=False)
        except KeyboardInterrupt:
            return job, "slow", math.nan, seconds, used
        finally:
            signal.alarm(0)
    return job, verdict_of(result, log_z), result.num_calls, time.perf_counter() - start, used


def verdict_of(result, log_z):
    is_right = abs(result.log_z - log_z) <= 4 * result.std_error + 0.003
    return "flagged" if not result.reliable else "ok" if is_right else "wrong"


@cache
def solved(build, tolerance, seeds, without=None):
    """How many seeds end right and reliable, and the geometric mean of the calls."""
    torch.set_num_threads(1)
    *model, log_z = build()
    with contextlib.ExitStack() as stack:
        if without is not None:
            stack.enter_context(replaced(IDEAS[without][0], lambda _: IDEAS[without][1]))
        results = [
            tm.evidence(*model, tolerance, OWN_CALLS, seed=seed, progress=False)
            for seed in range(seeds)
        ]
    calls = math.exp(np.mean([math.log(result.num_calls) for result in results]))
    return sum(verdict_of(result, log_z) == "ok" for result in results), calls


def own_trial(idea):
    """The number of seeds, the good ones with and without the idea, and the ratio of calls."""
    seeds = MORE_SEEDS.get(idea, OWN_SEEDS)
    (good, calls), (left, more) = solved(*OWN[idea], seeds), solved(*OWN[idea], seeds, idea)
    return seeds, good, left, more / calls


def own_row(idea):
    seeds, good, left, ratio = own_trial(idea)
    return f"| {idea} | {seeds} | {good} | {left} | {ratio:.2f} |"


def row(idea, runs, before):
    changes = {job[0]: (before[job[0]][0], verdict) for job, verdict, *_ in runs}
    worse = [f"{name} ({new})" for name, (old, new) in changes.items() if RANKS[new] > RANKS[old]]
    better = sum(RANKS[new] < RANKS[old] for old, new in changes.values())
    ratios = {job[0]: calls / before[job[0]][1] for job, _, calls, *_ in runs if calls > 0}
    mean = math.exp(np.mean(np.log([*ratios.values()] or [1])))
    dearest = sorted(ratios, key=ratios.get)[-3:]
    costs = ", ".join(f"{name} {ratios[name]:.1f}" for name in dearest)
    cells = (idea, len(runs), len(worse), better, f"{mean:.2f}", ", ".join(worse), costs)
    return "| " + " | ".join(map(str, cells)) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ideas", nargs="*", default=[CONTROL, *IDEAS])
    parser.add_argument("--first", type=int, default=40000, help="the yardstick's first seed")
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--seconds", type=float, default=12, help="slower problems are left out")
    parser.add_argument("--tables")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--own", action="store_true", help="each idea on a problem of its own")
    options = parser.parse_args()
    if options.own:
        print("| Idea | Seeds | Right and reliable | Without it | Calls |")
        with multiprocessing.get_context("spawn").Pool(options.workers) as pool:
            for line in pool.imap(own_row, [idea for idea in options.ideas if idea in OWN]):
                print(line, flush=True)
        return
    names = [f"yardstick seed {options.first + index}" for index in range(options.count)]
    names += ["spare planets 0"]
    if options.tables:
        sys.path.append(options.tables)
        names += [f"hard {name}" for name in HARD] + [f"black_box {name}" for name in BLACK_BOX]
    with multiprocessing.get_context("spawn").Pool(options.workers) as pool:
        runs = pool.map(run, [(name, None, options.seconds) for name in names], 1)
        before = {job[0]: rest for job, *rest in runs if rest[0] != "slow"}
        print(f"{len(before)} problems, in {sum(one[2] for one in before.values()):.0f} s")
        print("| Idea | Problems | Worse | Better | Calls | Which are worse | The dearest |")
        for idea in options.ideas:
            jobs = [
                (name, idea, 4 + 3 * seconds)
                for name, (_, _, seconds, used) in before.items()
                if idea in used or idea == CONTROL
            ]
            print(row(idea, pool.map(run, jobs, 1), before), flush=True)


if __name__ == "__main__":
    main()
