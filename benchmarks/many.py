"""`evidence_each` on simulated spectra: beside loops of `evidence` and of the peers, and at scale.

Each spectrum has one line of unknown place, width and height. The reference integrates the height
exactly, and the rest on a grid. Each size runs in a process of its own, for its peak memory.
"""

import argparse
import math
import multiprocessing
import resource
import time

import numpy as np
import torch
from scipy import special
from torch.distributions import Normal, Uniform

import torchmis as tm
from benchmarks.models.spare import middles

CHANNELS, HEIGHT, LOG_WIDTHS, TOLERANCE = torch.arange(100.0).double(), 3.0, (0.0, 2.0), 0.03
PRIOR = {
    "place": Uniform(torch.tensor(0.0).double(), 100),
    "log_width": Uniform(*torch.tensor(LOG_WIDTHS).double()),
    "height": Normal(torch.tensor(0.0).double(), HEIGHT),
}


def profile(place, log_width):
    return (-(((CHANNELS - place[:, None]) / log_width[:, None].exp()) ** 2) / 2).exp()


def log_likelihood(p, seen):
    residual = seen - p["height"][:, None] * profile(p["place"], p["log_width"])
    return -(residual.square().sum(1) + len(CHANNELS) * math.log(math.tau)) / 2


def spectra(count):
    torch.manual_seed(count)
    true = {name: law.sample((count,)) for name, law in PRIOR.items()}
    lines = true["height"][:, None] * profile(true["place"], true["log_width"])
    return lines + torch.randn_like(lines)


def reference(seen):
    shapes = profile(*torch.cartesian_prod(middles(0, 100, 1200), middles(*LOG_WIDTHS, 50)).mT)
    precision = shapes.square().sum(1) + HEIGHT**-2
    gains = [
        ((part @ shapes.mT).square() / precision - (HEIGHT**2 * precision).log())
        .div(2)
        .logsumexp(1)
        for part in seen.split(32)
    ]
    return torch.cat(gains) - math.log(len(shapes)) + Normal(0, 1).log_prob(seen).sum(1)


def with_peer(name, row):
    """At its defaults, with a NumPy function of one point of the unit cube."""
    channels, row = CHANNELS.numpy(), row.numpy()

    def at(u):
        line = np.exp(-(((channels - 100 * u[0]) / math.exp(2 * u[1])) ** 2) / 2)
        return -np.sum((row - HEIGHT * special.ndtri(u[2]) * line) ** 2) / 2

    if name == "dynesty":
        import dynesty

        dynesty.NestedSampler(at, lambda u: u, 3).run_nested(print_progress=False)
    else:
        import nautilus

        nautilus.Sampler(lambda u: u, at, 3).run()


def at_size(count):
    seen, began = spectra(count), time.perf_counter()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    results = tm.evidence_each(log_likelihood, PRIOR, seen, TOLERANCE, seed=0, progress=False)
    seconds = time.perf_counter() - began
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    scores = ((results.log_z - reference(seen)) / results.std_error)[results.reliable].abs()
    print(
        f"{count} spectra: {seconds:.0f} s, {megabytes:.0f} MB, {results.num_calls // count} calls "
        f"each, {count - len(scores)} flagged, {(scores < 2).double().mean():.1%} within two "
        f"errors, {int((scores > 4).sum())} beyond four",
        flush=True,
    )
    return seconds / count


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[512, 1000, 10_000])
    parser.add_argument("--loops", nargs="*", default=["evidence", "dynesty", "nautilus"])
    options = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        each, *_ = pool.map(at_size, options.sizes, 1)
    for name in options.loops:
        rows, began = spectra(512)[: 24 if name == "evidence" else 2], time.perf_counter()
        for row in rows:
            if name == "evidence":
                tm.evidence(lambda p, y=row: log_likelihood(p, y), PRIOR, TOLERANCE, progress=False)
            else:
                with_peer(name, row)
        seconds = (time.perf_counter() - began) / len(rows)
        print(
            f"a loop of {name}: {seconds:.2f} s each, {seconds / each:.0f} times as long",
            flush=True,
        )


if __name__ == "__main__":
    main()
