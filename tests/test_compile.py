"""`compile=True`. One quick test builds real kernels; the others trace only, or are slow."""

import math
import re
import warnings

import numpy as np
import pytest
import torch
from torch.distributions import (
    Bernoulli,
    Beta,
    Categorical,
    Distribution,
    Gamma,
    Independent,
    MultivariateNormal,
    Normal,
    StudentT,
)

import torchmis as tm
from tests.annealing.test_transition import START, InPlace, Unadjusted, Walk, narrow
from tests.support import assert_right, double, python, skewed, small_pool
from torchmis.estimators.base import Task
from torchmis.ops import compiling
from torchmis.ops.gradients import tracked
from torchmis.ops.reduction import reduced_log_sum
from torchmis.problems import learning, running_example
from torchmis.running.function import UserFunction
from torchmis.training.objectives import loss_of

pytestmark = pytest.mark.filterwarnings("error:compile=True failed")
slow = pytest.mark.slow


@pytest.fixture
def graphs(monkeypatch):
    """Traces without building kernels, and tells how many graphs there have been."""
    monkeypatch.setattr(compiling, "BACKEND", "eager")
    torch.compiler.reset()
    torch._dynamo.utils.counters.clear()
    yield lambda: torch._dynamo.utils.counters["stats"]["unique_graphs"]
    torch.compiler.reset()


def both(*arguments, **options):
    """One replicate is one block either way, so the draws are the same."""
    return [tm.estimate(*arguments, 64, 1, 0, compile=wish, **options) for wish in (False, True)]


def assert_same(plain, compiled):
    assert (compiled.num_calls, compiled.num_nan) == (plain.num_calls, plain.num_nan)
    assert compiled.log_z == pytest.approx(plain.log_z, abs=1e-5)


def walk(**options):
    return tm.ModifiedAIS(schedule=4, move=tm.RandomWalk(2, 0.2), **options)


def test_a_compiled_move_gives_the_same_estimate_and_says_that_it_is_compiling(capsys):
    torch.compiler.reset()
    assert_same(*both(skewed, Normal(double(0.3), 0.4), walk()))
    assert capsys.readouterr().err.count("compiling") == 1
    assert Distribution._validate_args  # torch.compile would leave it off
    both(skewed, Normal(double(0.3), 0.4), walk())
    assert "compiling" not in capsys.readouterr().err


def test_no_temperature_step_size_or_number_of_labels_needs_another_graph(graphs):
    k_effs = set()
    for steps, size, spread, replicates in [(3, 0.5, 2, 4), (7, 0.1, 1e4, 9), (4, 2.0, 30, 2)]:
        pool = running_example.proposal(300, concentration=spread)
        estimator = tm.ModifiedAIS(schedule=steps, move=tm.MALA(steps, size))
        arguments = (running_example.log_target, pool, estimator, 100, replicates, steps)
        k_effs.add(tm.estimate(*arguments, compile=True).k_eff)
    assert len(k_effs) == 3
    assert graphs() == 1


@pytest.mark.parametrize("move", [Walk, InPlace, Unadjusted, lambda: tm.Langevin(drift=True)])
def test_a_transition_gives_the_same_estimate_in_a_few_graphs(move, graphs):
    estimator = tm.AnnealedSMC(schedule=tm.LearnedSchedule(16), move=move())
    tm.EstimationModule(narrow, START, estimator)  # which gives a network its shape
    plain, compiled = both(narrow, START, estimator)
    assert compiled.log_z == pytest.approx(plain.log_z, abs=1e-5)
    assert 1 <= graphs() <= 2


def correlated():
    means = torch.randn(50, 2, dtype=torch.float64)
    return tm.Mixture(
        Categorical(torch.ones(50)), MultivariateNormal(means, double([[1, 0.5], [0.5, 1]]))
    )


def neighbours(x):
    return (x[:, 1:] * x[:, :-1]).sum(1) / 2


def annealed(move=None, **options):
    return tm.ModifiedAIS(schedule=4, move=move, **options)


PAPER = running_example.log_target, running_example.proposal(300)
CASES = {
    "tuned": lambda: (*PAPER, annealed(tm.RandomWalk(2))),
    "semi-geometric": lambda: (*PAPER, annealed(tm.HMC(1, 2, 0.3), path="semi-geometric")),
    "rao-blackwell": lambda: (*PAPER, walk(weighting=tm.RaoBlackwell())),
    "surrogate": lambda: (*PAPER, walk(surrogate=4)),
    "joint": lambda: (PAPER[0], PAPER[1].joint(), walk(weighting=tm.GF2())),
    "cutoff": lambda: (skewed, small_pool(), walk(weighting=tm.CutoffHeuristic())),
    "gamma": lambda: (
        skewed,
        tm.Mixture(Categorical(torch.ones(3)), Gamma(double([1, 2, 3]), 5)),
        annealed(tm.MALA(1, 0.1)),
    ),
    "listed": lambda: (
        skewed,
        tm.Mixture(Categorical(torch.ones(2)), [Normal(0.5, 1.0), Beta(2.0, 2.0)]),
        walk(),
    ),
    "resampled": lambda: (
        lambda x: StudentT(4.0, double([0, 0]), 0.3).log_prob(x).sum(1),
        correlated(),
        tm.AnnealedSMC(schedule=4, move=tm.MALA(1, 0.1), move_labels=True),
    ),
    "standard": lambda: (skewed, small_pool(), tm.StandardAIS(None, 4, move=tm.MALA(1, 0.01))),
    "collapsed": lambda: (skewed, small_pool(), tm.StandardAIS(None, 4, move=tm.CollapsedGibbs(2))),
    "bits": lambda: (neighbours, Independent(Bernoulli(double([0.5] * 8)), 1), annealed()),
    "numbers": lambda: (neighbours, Independent(Categorical(torch.ones(5, 3)), 1), annealed()),
}


@slow
@pytest.mark.parametrize("name", CASES)
def test_every_move_weighting_and_pool_is_one_graph(name, graphs):
    if name == "gamma" and torch.__version__ < "2.13":
        pytest.skip("this torch cannot trace a gamma draw")
    plain, compiled = both(*CASES[name]())
    if name in ("gamma", "numbers"):  # their graphs take random numbers in another order
        assert_right(compiled, plain.log_z, 0.2)
    else:
        assert_same(plain, compiled)
    # A pilot has more than this one replicate, and probes the widths of continuous points.
    assert graphs() == {"tuned": 3, "bits": 2, "numbers": 2}.get(name, 1)


def test_nan_is_caught_or_counted_inside_a_graph(graphs):
    def holed(x):
        return (-x.square()).where(x.abs() < 3, math.nan)

    arguments = holed, Normal(double(0.0), 0.3), annealed(tm.RandomWalk(2, 2.0))
    plain, compiled = both(*arguments, nan="zero")
    assert plain.num_nan > 0
    assert_same(plain, compiled)
    with pytest.raises(ValueError, match="returned NaN at x"):
        tm.estimate(*arguments, 64, 1, 0, compile=True)


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        (lambda x: -x.square() if x.mean() > -50 else x, "test_compile.py.*x.mean"),
        (tm.BlackBox(lambda x: -np.square(x), vectorized=True), "BlackBox"),
    ],
)
def test_a_target_that_does_not_compile_gets_one_warning_and_the_answer(target, cause, graphs):
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert_same(*both(target, small_pool(), walk()))
    assert len(caught) == 1
    assert re.search(cause, str(caught[0].message))


def test_compile_must_be_a_bool():
    with pytest.raises(TypeError, match="compile must be True or False"):
        tm.estimate(skewed, small_pool(), compile="yes")


@slow
def test_a_machine_with_no_compiler_gets_one_warning_and_the_answer(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", str(tmp_path / "none"))
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    code = "import torchmis as tm, torch; print(tm.partition_function(lambda x: -x * x / 2, "
    done = python("-c", code + "torch.distributions.Normal(0., 3.), seed=0, compile=True).log_z)")
    assert done.stderr.count("compile=True failed") == 1
    assert "compiler" in done.stderr
    assert float(done.stdout) == pytest.approx(math.log(2 * math.pi) / 2, abs=0.2)


def by_a_loop(x, means, log_c, scales):
    terms = [
        log_c[:, k, None] - ((x - means[:, k, None]) * scales[:, k, None]).square().sum(2) / 2
        for k in range(means.shape[1])
    ]
    return torch.stack(terms).logsumexp(0)


def terms_of(dim, dtype):
    x, means = 3 * torch.randn(2, 37, dim) + 100, 3 * torch.randn(2, 53, dim) + 100
    x[0, 0] += 300
    log_c = 50 * torch.randn(2, 53, dtype=torch.float64).index_fill(1, torch.tensor(3), -math.inf)
    return x.to(dtype), means.to(dtype), log_c, (0.5 + torch.rand(2, 53, dim)).to(dtype)


def with_gradient(log_sum, x, *rest):
    with torch.enable_grad():
        x = tracked(x.detach())
        total = log_sum(x, *rest)
        return total.detach(), torch.autograd.grad(total.sum(), x)[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dim", [1, 10, 40])
def test_the_reduction_agrees_with_a_float64_loop(dim, dtype, monkeypatch):
    monkeypatch.setattr("torchmis.ops.reduction.is_learning", lambda: False)
    terms, tolerance = terms_of(dim, dtype), 1e-4 if dtype == torch.float32 else 1e-10
    expected = with_gradient(by_a_loop, *(part.double() for part in terms))
    for own, exact in zip(with_gradient(reduced_log_sum, *terms), expected, strict=True):
        torch.testing.assert_close(own.double(), exact, rtol=tolerance, atol=10 * tolerance)


@slow
@pytest.mark.parametrize("dim", [1, 16])
def test_the_compiled_reduction_stores_nothing_of_size_n_by_k(dim):
    from torch._inductor.utils import run_and_get_code

    terms = terms_of(dim, torch.float64)
    torch.compiler.reset()
    with torch.no_grad(), compiling.Compiler(True).active():
        found, (code,) = run_and_get_code(
            compiling.compiled, with_gradient, reduced_log_sum, *terms
        )
    torch.testing.assert_close(found, with_gradient(by_a_loop, *terms))
    shapes = re.findall(r"empty_strided_cpu\(\(([\d, ]*)\)", code)
    sizes = [math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes]
    assert 0 < max(sizes) < 2 * 37 * 53


@slow
def test_without_a_kernel_a_compiled_move_holds_that_reduction(as_on_a_gpu):
    estimator = annealed(tm.MALA(1, 0.5))
    torch.compiler.reset()
    pool = running_example.proposal(300)
    assert_same(*both(running_example.log_target, pool, estimator))
    assert_right(tm.estimate(PAPER[0], pool, estimator, seed=0, compile=True), 0.0, 0.03)


@pytest.mark.parametrize("builds_kernels", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize(
    "move",
    [
        tm.MALA(2, learn=True),
        tm.RandomWalk(2),
        Unadjusted(),
        tm.Langevin(),
        tm.Langevin(drift=True),
    ],
)
def test_training_gets_the_same_gradients(move, builds_kernels, request):
    if not builds_kernels:
        request.getfixturevalue("graphs")
    pool = tm.LearnableMixture(double([[-0.5, 0.5], [0.5, 0.0], [0.0, 1.0]]), 0.6)
    estimator = tm.ModifiedAIS(schedule=tm.LearnedSchedule(4), move=move)
    target = UserFunction("log_target", learning.narrow_log_target).on_replicates
    estimator.start_learning(Task(target, pool(), 50))
    plan, found = estimator.prepare(Task(target, pool(), 50)), []
    trained = [p for p in (*pool.parameters(), *estimator.parameters()) if p.requires_grad]
    for wish in (False, True):
        torch.manual_seed(0)
        with compiling.Compiler(wish).active():
            task = Task(target, pool(), 50)
            loss = loss_of("log_weights", estimator(task, 4, estimator.refresh(task, plan)))
        found.append(torch.autograd.grad(loss, trained))
    # A network's last layer starts at 0, so no gradient reaches those before it.
    reached = found[0][:2] if getattr(move, "drift", False) else found[0]
    assert all(part.abs().sum() > 0 for part in reached)
    torch.testing.assert_close(*found)


@slow
def test_partition_functions_and_many_evidences_compile(graphs):
    couplings, seen = 0.2 * torch.randn(10, 10).double(), torch.randn(40, 12).double()
    calls = [
        lambda **wish: tm.partition_function(
            lambda x: ((x @ couplings) * x).sum(1) + x.prod(1),
            Bernoulli(double([0.5] * 10)),
            **wish,
        ),
        lambda **wish: tm.evidence_each(
            lambda p, y: Normal(p, 1).log_prob(y[:, 0]), Normal(0.0, 1.0), seen, **wish
        )[3],
        lambda **wish: tm.evidence_each(
            lambda p, y: -(p - y).square().sum(1), Normal(torch.zeros(12), 1), seen, 0.2, **wish
        )[3],
    ]
    for call in calls:
        before = graphs()
        assert_same(call(seed=0), call(seed=0, compile=True))
        assert graphs() > before
