"""Whole `estimate` calls against broadcast torch.distributions, jitted JAX and bare exponentials.

K = 30,000 unit-scale Gaussians and N = 500. Peers are timed in turn with torchmis, and each time is
the least of several. JAX, from the `bench` extra, is compiled before it is timed.
"""

import argparse
import importlib.util
import math
import time

import torch
from torch.distributions import Categorical, Independent, Normal

import torchmis as tm
from torchmis.problems.running_example import log_target

SIZE, SAMPLES, REPLICATES = 30_000, 500, 400
TEMPERATURES, STEPS, STEP_SIZE = 21, 10, 0.7


def least_times(functions, repeats):
    """Interleaved, so that a busy moment on the machine touches all alike."""
    times = [[] for _ in functions]
    for _ in range(repeats):
        for function, record in zip(functions, times, strict=True):
            start = time.perf_counter()
            function()
            record.append(time.perf_counter() - start)
    return [min(record) for record in times]


def make_means(size, dim, dtype, device):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(size, dim, generator=generator, dtype=dtype).to(device)


def ours(means, replicates, estimator=None, samples=SAMPLES):
    pool = tm.Mixture(Categorical(torch.ones_like(means[:, 0])), Independent(Normal(means, 1), 1))
    return lambda: tm.estimate(log_target, pool, estimator, samples, replicates, 0, progress=False)


def broadcast(means, chunk=16):
    """The balance heuristic as one would first write it, in chunks that fit in memory."""

    def run():
        parts = []
        for _ in range(REPLICATES // chunk):
            centres = means[torch.randint(len(means), (chunk, SAMPLES), device=means.device)]
            x = Normal(centres, 1).sample()
            pairs = Independent(Normal(centres[:, None], 1), 1).log_prob(x[:, :, None])
            log_weights = log_target(x.flatten(0, 1)).view(chunk, -1) - pairs.logsumexp(2)
            parts.append(log_weights.logsumexp(1))
        return float(torch.cat(parts).logsumexp(0)) - math.log(REPLICATES)

    return run


def exponentials(means):
    """One exponential for each pair, in cache, and nothing else."""
    source = -torch.rand(2 * SAMPLES**2, dtype=means.dtype, device=means.device)
    result = torch.empty_like(source)

    def run():
        for _ in range(REPLICATES // 2):
            torch.exp2(source, out=result)
        return float(result[0])

    return run


def jax_peers(means, replicates, temperatures):
    if importlib.util.find_spec("jax") is None:
        return ()
    from benchmarks.models import in_jax

    sizes = (SAMPLES, replicates, temperatures, STEPS, STEP_SIZE)
    return in_jax.estimators(means.cpu().numpy(), *sizes)


def compare(dim, dtype, options):
    means = make_means(SIZE, dim, dtype, options.device)
    calls = [ours(means, REPLICATES), broadcast(means), exponentials(means)]
    repeats = options.repeats if dim == 1 else 2
    plain, slow, bare, *jax = least_times([*calls, *jax_peers(means, REPLICATES, 1)], repeats)
    print(f"d = {dim}, {dtype}")
    print(f"  balance heuristic {plain:.3f} s: {slow / plain:.1f}× faster than broadcast, ", end="")
    print(
        f"{min(jax, default=math.nan) / plain:.2f}× than JAX, {plain / bare:.1f}× the exponentials"
    )

    # JAX takes minutes at d = 10, so fewer replicates run there, in the form that won above.
    replicates = options.annealed_replicates // (1 if dim == 1 else 8)
    peers = jax_peers(means, replicates, TEMPERATURES)
    peers = [peers[jax.index(min(jax))]] if jax else []
    estimator = tm.ModifiedAIS(schedule=TEMPERATURES, move=tm.RandomWalk(STEPS, STEP_SIZE))
    annealed, *jax = least_times([ours(means, replicates, estimator), *peers], 1 + (dim == 1))
    (single,) = least_times([ours(means, replicates)], options.repeats)
    print(f"  ModifiedAIS, R = {replicates}, {annealed:.2f} s: ", end="")
    print(f"{min(jax, default=math.nan) / annealed:.2f}× faster than JAX, ", end="")
    print(f"{annealed / single / 201:.2f} × 201 plain runs", flush=True)


def growth(options):
    sizes = (3_000, SIZE, 3_000_000)
    calls = [ours(make_means(size, 1, torch.float32, options.device), REPLICATES) for size in sizes]
    times = least_times(calls, options.repeats)
    print("K =", sizes, "takes", ", ".join(f"{seconds / times[1]:.2f}×" for seconds in times))
    means, counts = make_means(SIZE, 1, torch.float32, options.device), (400, 1600, 4000)
    times = least_times([ours(means, count) for count in counts], options.repeats)
    print("R =", counts, "takes", ", ".join(f"{seconds / times[0]:.2f}×" for seconds in times))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--repeats", type=int, default=4)
    parser.add_argument("--annealed-replicates", type=int, default=128)
    options = parser.parse_args()
    print(tm.cpu_kernel())
    for dim in (1, 10):
        for dtype in (torch.float32, torch.float64):
            compare(dim, dtype, options)
    growth(options)


if __name__ == "__main__":
    main()
