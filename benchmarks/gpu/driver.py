"""Check every entry point on a device, then time the wide ones there and on the CPU.

It runs from a checkout with nothing installed. Each group has a process of its own. The checks run
side by side, and the timings one after another. The exit status is 1 if a row fails.
"""

import argparse
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import torch

from benchmarks.gpu import faults, timings
from torchmis.cli.check import describe, judge, judge_compiled
from torchmis.cli.exact_cases import CASES
from torchmis.cli.isolation import Row, run_apart
from torchmis.ops.native import build

CHECKS_SHARE = 0.6  # of the time, so that a check that hangs leaves some for the timings
OLDEST_COMPILER = (2, 11)


def compiled(run, device):
    if torch.__version__ < OLDEST_COMPILER:
        return Row("skipped", f"compile=True needs torch 2.11, and this is {torch.__version__}")
    return judge_compiled(run, device)


def check_groups(device):
    """The slowest first."""
    groups = {
        f"compiled-{name}": {f"{name}, compiled": partial(compiled, case.run, device)}
        for name, case in reversed(CASES.items())
        if case.compiles
    }
    for name, case in CASES.items():
        word = name.partition("-")[0]
        group = word if word in ("training", "evidence", "partition", "each") else "estimators"
        groups.setdefault(group, {})[name] = partial(judge, case.run, device)
    groups["kernel"] = {
        f"kernel, d = {dim}, {dtype}": partial(faults.kernel, dim, dtype, device)
        for dim in (1, 10, 100)
        for dtype in (torch.float32, torch.float64)
    }
    groups["faults"] = {name: partial(judge, run, device) for name, run in faults.CASES.items()}
    return groups


def timing_groups(device, quick, profile):
    bench = timings.Bench(device, quick, profile)
    return {
        f"time-{group}": {f"time: {name}": partial(row, bench) for name, row in rows.items()}
        for group, rows in timings.GROUPS.items()
    }


def parse():
    names = [*check_groups(None), *timing_groups(None, False, False)]
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"names, or their beginnings: {' '.join(names)}")
    parser.add_argument("--device", default="cuda", help="cuda, cuda:1 or cpu")
    parser.add_argument("--quick", action="store_true", help="small sizes, and nothing compiled")
    parser.add_argument("--profile", action="store_true", help="each timing's costliest operations")
    parser.add_argument("--seconds", type=float, default=450, help="the limit on the whole run")
    parser.add_argument("--out", type=Path, default=Path("runs/gpu.txt"), help="appended to")
    options = parser.parse_args()
    for start in options.groups:
        if not any(name.startswith(start) for name in names):
            parser.error(f"no group begins with {start!r}; there are {', '.join(names)}")
    cards = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    if options.device not in (devices := ["cpu", *["cuda"] * bool(cards), *cards]):
        parser.error(f"--device {options.device} is not available; there is {', '.join(devices)}")
    wanted = tuple(options.groups) or ""
    is_left_out = options.quick and not options.groups
    options.groups = [name for name in names if name.startswith(wanted)]
    options.groups = [n for n in options.groups if not (is_left_out and n.startswith("compiled"))]
    try:
        options.out.parent.mkdir(parents=True, exist_ok=True)
        options.out.touch()
    except OSError as error:
        parser.error(f"--out cannot be written: {error}")
    return options


def main():
    began, options = time.monotonic(), parse()
    device, failures = torch.device(options.device), []

    def say(text):
        print(text + "\n", end="", flush=True)  # in one piece, since threads share the stream
        with options.out.open("a", encoding="utf-8") as file:
            file.write(text + "\n")

    def run(tasks, share=1.0, threads=None):
        for name, row in run_apart(tasks, began + share * options.seconds, threads):
            say(row.line(name))
            failures.extend([name] * row.failed)

    def chosen(groups):
        return [tasks for name, tasks in groups.items() if name in options.groups]

    say(f"{time.ctime()}: {' '.join(['benchmarks.gpu', *sys.argv[1:]])}")
    is_built = (
        build.LIBRARY.exists() and build.LIBRARY.stat().st_mtime >= build.SOURCE.stat().st_mtime
    )
    if not is_built and (failure := build.build()):
        say(failure)
    run({"machine": partial(describe, device)})
    timed = chosen(timing_groups(device, options.quick, options.profile))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        share = CHECKS_SHARE if timed else 1.0
        list(pool.map(partial(run, share=share, threads=1), chosen(check_groups(device))))
    for tasks in timed:
        run(tasks)
    verdict = f"Failed: {'; '.join(failures)}" if failures else "No row failed"
    say(f"{verdict}. It took {time.monotonic() - began:.0f} s, and is in {options.out}")
    return int(bool(failures))
