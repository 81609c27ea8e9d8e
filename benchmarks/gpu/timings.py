"""The wide jobs, at sizes that fill a card. Each stands beside the same call on the CPU."""

import importlib.util
import itertools
import math
import os
import statistics
import time
import warnings
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import nn
from torch.distributions import Bernoulli, Normal

import torchmis as tm
from benchmarks.estimators import SAMPLES, SIZE, make_means, ours
from benchmarks.models.states import Oscillators
from torchmis.cli.check import timed
from torchmis.cli.isolation import Row
from torchmis.ops.fused import fused_log_sum, kernel_for
from torchmis.problems.discrete import Ising
from torchmis.problems.running_example import log_target

CPU = torch.device("cpu")
REPEATS, ENOUGH_SECONDS = 7, 2.0


class Bench(NamedTuple):
    device: torch.device
    quick: bool
    profile: bool

    def seconds(self, call, device):
        """Its outcome and the least of several times. A slow call has little to warm up."""
        times, enough = [], 0 if self.quick else ENOUGH_SECONDS
        while len(times) < REPEATS and (sum(times) <= enough or len(times) < 2 * (device != CPU)):
            outcome, seconds = timed(call, device)
            times.append(seconds)
        return outcome, min(times)

    def beside_cpu(self, make):
        """The seconds of `make(device)()`, and a row that fails unless the CPU's log Z agrees."""
        found, seconds = self.seconds(call := make(self.device), self.device)
        own, own_error = pooled(found)
        text, agrees = f"{seconds:.3g} s, log Z = {own:.4f} ± {own_error:.4f}", math.isfinite(own)
        if self.device != CPU:
            other, on_cpu = self.seconds(make(CPU), CPU)
            log_z, error = pooled(other)
            agrees = abs(own - log_z) <= 4 * math.hypot(own_error, error)
            text += f"; {on_cpu / seconds:.3g}× the CPU ({on_cpu:.3g} s, log Z = {log_z:.4f})"
        return seconds, Row("timed" if agrees else "WRONG", text), self.costliest(call)

    def costliest(self, call):
        if not self.profile:
            return ""
        with torch.profiler.profile() as profile:
            timed(call, self.device)
        kinds = ["self_cpu_time_total", *["self_device_time_total"] * (self.device != CPU)]
        return "".join("\n" + profile.key_averages().table(by, row_limit=12) for by in kinds)


def pooled(found):
    """log Z and its error; for many rows, those of their mean."""
    log_z, errors = (torch.as_tensor(part) for part in (found.log_z, found.std_error))
    return float(log_z.mean()), float(errors.norm()) / errors.numel()


def plain_row(bench, make):
    _, row, table = bench.beside_cpu(make)
    return row._replace(text=row.text + table)


def balance(dim, dtype, bench):
    replicates, device = 64 if bench.quick else 4096, bench.device
    seconds, row, table = bench.beside_cpu(
        lambda at: ours(make_means(SIZE, dim, dtype, at), replicates)
    )
    means, pairs = make_means(SIZE, dim, dtype, device), replicates * SAMPLES**2
    bare = pairs / exponentials_each_second(bench, dtype)
    text = f"{row.text}; {against_jax(bench, means, replicates, seconds)}"
    text += f"; {bare / seconds:.2g} of the rate of bare exponentials"
    if not isinstance(kernel_for(means), str):
        centres = means[torch.randint(SIZE, (replicates, SAMPLES), device=device)]
        x, log_c = centres + torch.randn_like(centres), torch.zeros_like(centres[..., 0])
        _, alone = bench.seconds(partial(fused_log_sum, x, centres, log_c, 1.0), device)
        text += f", and its kernel {bare / alone:.2g}"
    return row._replace(text=text + table)


def exponentials_each_second(bench, dtype):
    """On a card they stay in registers, since torch's own would time its memory."""
    source = -torch.rand(2**19, dtype=dtype, device=bench.device)
    if source.is_cuda and not isinstance(kernel_for(source), str):
        from benchmarks.gpu.exponentials import in_registers

        count, seconds = bench.seconds(partial(in_registers, source, 2**14), bench.device)
        return count / seconds
    result = torch.empty_like(source)

    def in_cache(turns=64):
        return sum(len(torch.exp2(source, out=result)) for _ in range(turns))

    count, seconds = bench.seconds(in_cache, bench.device)
    return count / seconds


def against_jax(bench, means, replicates, seconds):
    """The quicker of two ways to batch it."""
    if importlib.util.find_spec("jax") is None:
        return "JAX is not installed"
    os.environ.update(JAX_PLATFORMS=bench.device.type, XLA_PYTHON_CLIENT_PREALLOCATE="false")
    import jax

    from benchmarks.models import in_jax

    try:
        card = jax.devices()[bench.device.index or 0]
    except (AssertionError, RuntimeError):
        return f"this JAX cannot use {bench.device}"
    batches = (None, 16) if bench.device == CPU else (512, replicates)
    with jax.default_device(card):
        peers = in_jax.estimators(
            means.cpu().numpy(), SAMPLES, replicates, 1, 0, 0, batches[: 2 - bench.quick]
        )
        best = min(bench.seconds(peer, bench.device)[1] for peer in peers)
    return f"{best / seconds:.3g}× JAX ({best:.3g} s)"


def mala(bench):
    estimator = tm.ModifiedAIS(schedule=8, move=tm.MALA(2, 0.6))
    replicates = 8 if bench.quick else 1024
    return plain_row(
        bench, lambda at: ours(make_means(SIZE, 10, torch.float32, at), replicates, estimator)
    )


def training(bench):
    from pytorch_lightning.callbacks import LambdaCallback

    from torchmis.training.trainer import local_trainer

    def fit(device):
        """The median step, after the first, which runs the pilot."""
        pool = tm.LearnableMixture(make_means(16, 10, torch.float32, device), 1.0)
        estimator = tm.ModifiedAIS(schedule=tm.LearnedSchedule(8), move=tm.MALA(1))
        sizes, ends = (SAMPLES, 2 if bench.quick else 256), []
        module = tm.EstimationModule(
            log_target, pool, estimator, *sizes, seed=0, validation_replicates=8
        )

        def note(*_):
            torch.get_device_module(device).synchronize(device)
            ends.append(time.perf_counter())

        with warnings.catch_warnings(action="ignore"):
            local_trainer(
                device, max_steps=4, callbacks=[LambdaCallback(on_train_batch_end=note)]
            ).fit(module)
        return statistics.median(after - before for before, after in itertools.pairwise(ends))

    text = f"{(seconds := fit(bench.device)):.3g} s"
    if bench.device != CPU:
        text += f"; {(on_cpu := fit(CPU)) / seconds:.3g}× the CPU ({on_cpu:.3g} s)"
    return Row("timed", text + bench.costliest(partial(fit, bench.device)))


def decoder(bench, latent=12, hidden=64, pixels=196):
    """Binary images from a random network, with no hard rows that would go one by one."""

    @torch.no_grad()
    def make(device):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(latent, hidden), nn.Tanh(), nn.Linear(hidden, pixels))
        images = network(torch.randn(8 if bench.quick else 1024, latent)).sigmoid().bernoulli()
        network, prior = network.to(device), Normal(torch.zeros(latent, device=device), 1)

        def log_likelihood(z, image):
            logits = network(z)
            return (image * logits - nn.functional.softplus(logits)).sum(1)

        return partial(
            tm.evidence_each, log_likelihood, prior, images.to(device), 0.1, seed=0, progress=False
        )

    return plain_row(bench, make)


def ising(bench):
    """Well above the critical temperature, so that the CPU can finish too."""
    lattice = Ising(8 if bench.quick else 64, coupling=0.05)

    def make(device):
        start = Bernoulli(torch.full((lattice.side,) * 2, 0.5, device=device))
        return partial(tm.partition_function, lattice, start, 0.1, seed=0, progress=False)

    row = plain_row(bench, make)
    return row._replace(text=f"exact log Z = {lattice.log_z():.4f}; {row.text}")


def chains(bench):
    """Logistic regression, in too many dimensions for any route but the Hamiltonian one."""
    rows, dim = (200, 310) if bench.quick else (5000, 500)

    def make(device):
        torch.manual_seed(0)
        design = (torch.randn(rows, dim) / dim**0.5).to(device)
        prior = Normal(torch.zeros(dim, device=device), 1)

        def log_likelihood(x):
            return nn.functional.logsigmoid(x @ design.mT).sum(1)

        return partial(tm.evidence, log_likelihood, prior, 0.1, seed=0, progress=False)

    return plain_row(bench, make)


def many_states(bench):
    """Only the last state's log Z is compared."""
    count, each = (20, 500) if bench.quick else (100, 5000)
    states = Oscillators.along_a_line(count)
    x = states.draw([each] * count, 0.9, seed=0)

    def make(device):
        own, draws = Oscillators(*(part.to(device) for part in states)), x.to(device)

        def call():
            found = tm.mbar(own, [each] * count, draws, progress=False)
            return SimpleNamespace(log_z=found.log_z[-1], std_error=found.std_error[-1])

        return call

    return plain_row(bench, make)


GROUPS = {
    "balance": {
        f"balance, d = {dim}, {str(dtype).removeprefix('torch.')}": partial(balance, dim, dtype)
        for dim in (1, 10)
        for dtype in (torch.float32, torch.float64)
    },
    "mala": {"ModifiedAIS with MALA": mala},
    "training": {"a training step": training},
    "each": {"evidence_each, a decoder": decoder},
    "chains": {"evidence, by Hamiltonian chains": chains},
    "mbar": {"mbar": many_states},
    "ising": {"Ising": ising},
}
