"""What goes wrong only on a GPU. The tests run the same cases on the simulated device."""

import contextlib
import math
import tempfile
from functools import partial
from pathlib import Path

import torch
from torch.distributions import Bernoulli, Categorical, Independent, Normal, Uniform
from torch.nn.functional import binary_cross_entropy

import torchmis as tm
from torchmis.cli import exact_cases
from torchmis.cli.exact_cases import Outcome
from torchmis.cli.isolation import Row
from torchmis.ops.fused import kernel_for
from torchmis.problems.learning import narrow_log_target

CPU = torch.device("cpu")


def on(device, values):
    return torch.tensor(values, dtype=torch.float64).to(device)


def kernel(dim, dtype, device):
    """Values and gradients against torch's own mixture, on ragged tiles; then the peak memory."""
    torch.manual_seed(dim)
    given = [torch.randn(shape, dtype=dtype) for shape in [(301, dim), (77, dim), (77, dim), 77]]
    upstream = torch.randn(301, dtype=dtype)

    def with_gradients(mixture, *place):
        x, means, log_scales, logits = leaves = [at.to(*place).requires_grad_() for at in given]
        normals = Independent(Normal(means, (log_scales / 4).exp()), 1)
        values = mixture(Categorical(logits=logits), normals).log_prob(x)
        found = (values, *torch.autograd.grad(values, leaves, upstream.to(values)))
        return [part.detach().to(CPU, torch.float64) for part in found]

    exact = with_gradients(torch.distributions.MixtureSameFamily, CPU, torch.float64)
    pairs = zip(with_gradients(tm.Mixture, device, dtype), exact, strict=True)
    error = float(torch.stack([(own - right).norm() / right.norm() for own, right in pairs]).max())
    is_right, text = error < torch.finfo(dtype).eps ** 0.5, f"relative error {error:.1e}"
    if isinstance(reason := kernel_for(given[0].to(device)), str):
        # The tiles must be right too, but a card that has Triton should not be left with them.
        is_right &= device.type != "cuda" or "ModuleNotFoundError" in reason or "TORCHMIS" in reason
        text += f", in tiles, because {reason}"
    elif device.type == "cuda":
        share = _share_stored(dim, dtype, device)
        is_right, text = is_right and share < 0.1, f"{text}; it stores {share:.1%} of N × K"
    return Row("ok" if is_right else "WRONG", text)


def _share_stored(dim, dtype, device, size=2**15):
    x, means = (torch.randn(size, dim, dtype=dtype, device=device) for _ in range(2))
    normals = Independent(Normal(means.requires_grad_(), 1), 1)
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
    tm.Mixture(Categorical(torch.ones_like(x[:, 0])), normals).log_prob(x).sum().backward()
    return (torch.cuda.max_memory_allocated(device) - before) / (size**2 * dtype.itemsize)


def deterministic(name, device):
    torch.use_deterministic_algorithms(True)
    try:
        return exact_cases.CASES[name].run(device)
    finally:
        torch.use_deterministic_algorithms(False)


def probes_beyond_a_probability(device):
    """Just beyond its start, the target's cross-entropy would assert."""

    def log_target(p):
        return -2 * binary_cross_entropy(p, torch.full_like(p, 0.5), reduction="none")

    result = tm.partition_function(
        log_target, Uniform(on(device, 0), 1), 0.3, max_calls=20_000, seed=0
    )
    return Outcome.of(result, -math.log(6), device)


def probes_beyond_a_table(device):
    """And here its look-up would."""
    table, start = on(device, [0, 1, 0.5]), Uniform(on(device, 0), 3)
    result = tm.partition_function(
        lambda x: table[x.long()].where(x > 0, -math.inf), start, 0.3, max_calls=20_000, seed=0
    )
    return Outcome.of(result, float(table.logsumexp(0)), device)


def run_estimate(wrap, device, shift=0.0, **options):
    means = on(device, [[-0.5, 0.2], [0.3, shift]])
    pool = tm.Mixture(Categorical(means[:, 0].exp()), Independent(Normal(means, 0.7), 1))
    estimator = tm.ModifiedAIS(schedule=tm.AdaptiveSchedule(3), move=tm.MALA(1, 0.2))
    # So small a budget makes several blocks on a GPU too.
    options = {"memory_budget": None if device == CPU else 2**23} | options
    result = tm.estimate(wrap(narrow_log_target), pool, estimator, 500, 64, 0, **options)
    assert len(result.replicate_log_z.unique()) == 64, "a random stream was used twice"
    assert torch.allclose(result.curve.temperatures[1:].cpu(), result.trace["temperature"])
    return Outcome.of(result, 0.0, device)


def run_evidence(wrap, device, shift=0.0, **options):
    prior = Normal(on(device, [0, shift]), 1)
    result = tm.evidence(wrap(lambda x: -(x - 1).square().sum(1) / 2), prior, seed=0, **options)
    return Outcome.of(result, -0.5 - math.log(2), device)


def run_partition(wrap, device, shift=0.0, **options):
    start = Bernoulli(on(device, [0.5, 0.5, 0.5 + shift]))
    result = tm.partition_function(wrap(lambda x: 3 * x.sum(1)), start, 0.005, seed=0, **options)
    return Outcome.of(result, 3 * math.log(1 + math.e**3), device)


def run_each(wrap, device, shift=0.0, dim=1, **options):
    seen = torch.linspace(-1, 1, 40 * dim).view(40, dim).to(device, torch.float64)
    options = {"memory_budget": None if device == CPU else 2**26} | options
    log_likelihood = wrap(lambda x, y: Normal(x, 1).log_prob(y).sum(1))
    prior = Normal(on(device, [shift] * dim), 1)
    found = tm.evidence_each(log_likelihood, prior, seen, 0.1, seed=0, **options)
    errors = found.log_z - Normal(0, 2**0.5).log_prob(seen).sum(1)
    std_error = float(found.std_error.norm()) / len(seen)
    assert bool((errors.abs() < 6 * found.std_error).all()), "a row has another's result"
    return Outcome(float(errors.mean()), std_error, bool(found.reliable.all()))


RUNS = {"estimate": run_estimate, "evidence": run_evidence, "partition": run_partition}
RUNS["each"] = run_each


class Card:
    """Counts a function's points. It runs out of memory beyond a `total`, or a size of `batch`."""

    def __init__(self, total=math.inf, batch=math.inf):
        self.total, self.batch, self.points, self.refusals = total, batch, 0, 0

    def __call__(self, function):
        def limited(x, *rest):
            if self.points + len(x) > self.total or len(x) > self.batch:
                self.refusals += 1
                raise torch.OutOfMemoryError("out of memory")
            self.points += len(x)
            return function(x, *rest)

        return limited


@contextlib.contextmanager
def refused(kind, words):
    try:
        yield
    except kind as error:
        if words not in str(error):
            raise
    else:
        raise AssertionError(f"there was no error that says {words!r}")


def finished_on_the_cpu(run, device):
    """The card's memory goes near the end. Another prior or proposal must still be refused."""
    run(whole := Card(), device)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.pt")
        with refused(torch.OutOfMemoryError, "memory_budget"):
            run(Card(total=0.95 * whole.points), device, checkpoint=path)
        with refused(ValueError, "different settings"):
            run(Card(), CPU, shift=0.1, checkpoint=path)
        outcome = run(rest := Card(), CPU, checkpoint=path)
    assert rest.points < 0.7 * whole.points, f"{rest.points} calls, of {whole.points} in all"
    return outcome


def in_smaller_blocks(run, device):
    outcome = run(card := Card(batch=3000), device, memory_budget=2**30)
    assert card.refusals, "no block was too large"
    return outcome


CASES = {
    "probes beyond a probability": probes_beyond_a_probability,
    "probes beyond a table": probes_beyond_a_table,
    **{f"{name}, ended on a CPU": partial(finished_on_the_cpu, run) for name, run in RUNS.items()},
    "estimate, in smaller blocks": partial(in_smaller_blocks, run_estimate),
    "each, in smaller batches": partial(in_smaller_blocks, run_each),
    "each, in smaller blocks": partial(in_smaller_blocks, partial(run_each, dim=12)),
    "training, deterministic": partial(deterministic, "training"),
    "each-annealing, deterministic": partial(deterministic, "each-annealing"),
}
