"""Checks that every estimator goes through. `pytest --device cuda` runs them on a GPU."""

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.distributions import Categorical, Gamma, Independent, MultivariateNormal, Normal
from torch.utils._python_dispatch import TorchDispatchMode

import torchmis as tm
from tests.support import (
    ALPHA,
    SKEWED_LOG_Z,
    SKEWED_MEAN,
    assert_identical,
    assert_right,
    double,
    skewed,
    small_pool,
)
from torchmis.problems.running_example import log_target


def log_alpha(labels):
    return double(ALPHA, labels.device).log()[labels]


UNBIASED = {
    "importance": tm.ImportanceSampling,
    "balance": tm.BalanceHeuristic,
    "fixed": lambda: tm.BalanceHeuristic("fixed"),
    "stratified": lambda: tm.BalanceHeuristic("stratified"),
    "given counts": lambda: tm.BalanceHeuristic([1, 0, 5]),
    "rao-blackwell": tm.RaoBlackwell,
    "power": tm.PowerHeuristic,
    "cutoff": lambda: tm.CutoffHeuristic(0.5),
    "maximum": tm.MaximumHeuristic,
    "weighted": lambda: tm.WeightedMIS(torch.zeros_like),
    "uniform beta": tm.AuxiliaryLabel,
    "optimal beta": lambda: tm.AuxiliaryLabel("optimal"),
    "own beta": lambda: tm.AuxiliaryLabel(lambda x, labels: log_alpha(labels)),
    "per label": lambda: tm.PerLabel(1),
    "gf1": tm.GF1,
    "annealed by langevin": lambda: tm.ModifiedAIS(schedule=3, move=tm.Langevin()),
    "framework": lambda: tm.GeneralFramework(
        lambda x, labels: torch.zeros_like(x), lambda labels, counts: log_alpha(labels)
    ),
}
OTHERS = {
    "gf2": tm.GF2,
    "combined": tm.Combined,
    "combined over all": lambda: tm.Combined("all"),
    "modified": lambda: tm.ModifiedAIS(schedule=3, move=tm.RandomWalk(2), move_labels=True),
    "smc": lambda: tm.AnnealedSMC(schedule=tm.AdaptiveSchedule(3), move=tm.MALA(1)),
    "surrogate": lambda: tm.ModifiedAIS(schedule=3, move=tm.MALA(1), surrogate=2),
    "langevin": lambda: tm.AnnealedSMC(schedule=3, move=tm.Langevin()),
    "standard": lambda: tm.StandardAIS(None, 3, "semi-geometric", tm.HMC(1, 2)),
    "gibbs": lambda: tm.StandardAIS(schedule=3, move=tm.CollapsedGibbs(2)),
}
ALL = UNBIASED | OTHERS


@pytest.mark.parametrize("name", UNBIASED)
def test_unbiased_at_six_samples(name, device):
    result = tm.estimate(skewed, small_pool(device), UNBIASED[name](), 6, 60_000, seed=0)
    assert_right(result, SKEWED_LOG_Z, 0.005)
    assert result.expectation(lambda x: x).item() == pytest.approx(SKEWED_MEAN, abs=0.004)


@pytest.mark.parametrize("name", ["gf2", "combined", "combined over all"])
def test_biased_estimators_are_consistent_and_say_so(name, device):
    result = tm.estimate(skewed, small_pool(device), ALL[name](), 2000, 32, seed=0)
    assert_right(result, SKEWED_LOG_Z, 0.01)
    assert "biased" in result.warnings[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ALL)
def test_no_tensor_is_made_off_the_inputs_device(name, dtype, device):
    pool, estimator = small_pool(device, dtype), ALL[name]()
    expected = tm.estimate(skewed, pool, estimator, 6, 8, seed=0)
    with torch.device("meta"):
        found = tm.estimate(skewed, pool, estimator, 6, 8, seed=0)
        assert found.resample(3).dtype == dtype
    assert_identical(found, expected)
    assert found.replicate_log_z.dtype == torch.float64
    assert found.samples.device.type == device.type


@pytest.mark.parametrize("name", ALL)
def test_the_code_for_a_gpu_agrees_with_the_cpus_short_cuts(name, request):
    expected = tm.estimate(skewed, small_pool(), ALL[name](), 6, 8, seed=0)
    request.getfixturevalue("as_on_a_gpu")
    pool, estimator = small_pool(), ALL[name]()
    with torch.device("meta"):
        found = tm.estimate(skewed, pool, estimator, 6, 8, seed=0)
    torch.testing.assert_close(found.replicate_log_z, expected.replicate_log_z)
    assert found.pareto_k == pytest.approx(expected.pareto_k, abs=1e-3)


def test_other_pools_keep_to_their_device(device):
    one, eye = double(1, device), torch.eye(2, device=device)
    builders = [
        lambda: tm.Mixture(
            tm.BetaBinomialLabels(9, one / 2, 2), lambda k: Normal(k * one / 9, one)
        ),
        lambda: tm.Mixture(Categorical(one.expand(2)), [Gamma(one, one), Normal(one, one)]),
        lambda: tm.Mixture(Categorical(one.expand(2)), MultivariateNormal(eye, scale_tril=eye)),
        lambda: tm.LearnableMixture(eye, 1.0),
    ]
    for build in builders:
        expected = tm.estimate(log_target, build(), seed=0, replicates=2)
        with torch.device("meta"):
            assert_identical(tm.estimate(log_target, build(), seed=0, replicates=2), expected)


def test_drawing_on_a_fake_gpu():
    with FakeTensorMode():
        means, weights = torch.zeros(5, 2, device="cuda"), torch.ones(5, device="cuda")
        components = Independent(Normal(means, torch.ones_like(means), False), 1, False)
        x, labels = tm.Mixture(Categorical(weights, None, False), components).sample_labelled((7,))
    assert (x.shape, x.device.type, labels.device.type) == ((7, 2), "cuda", "cuda")


class Synchronisations(TorchDispatchMode):
    """Counts the operations that make the host wait for a GPU."""

    WAITING = ("_local_scalar_dense", "nonzero", "unique", "masked_select", "equal", "is_nonzero")
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, kwargs or {}
        masks = name.startswith(("index.", "index_put")) and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        copies = name.startswith("_to_copy") and str(kwargs.get("device")) == "cpu"
        self.count += masks or copies or any(word in name for word in self.WAITING)
        return func(*args, **kwargs)


@pytest.mark.parametrize("algorithm", [tm.ModifiedAIS, tm.AnnealedSMC, tm.StandardAIS])
@pytest.mark.parametrize("move", [tm.RandomWalk, tm.MALA])
def test_synchronisations_do_not_grow_with_the_work(algorithm, move, device, as_on_a_gpu):
    def count(temperatures, steps, samples):
        estimator = algorithm(None, temperatures, "semi-geometric", move(steps))
        pool = small_pool(device)
        with Synchronisations() as mode:
            tm.estimate(skewed, pool, estimator, samples, 1, seed=0)
        return mode.count

    assert 0 < count(3, 1, 200) == count(6, 3, 600)


def test_reduced_precision_does_not_reach_the_density(device, as_on_a_gpu):
    class Products(TorchDispatchMode):
        dtypes = frozenset()

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func.__name__.split(".")[0] in ("bmm", "mm", "mv"):
                self.dtypes |= {args[0].dtype}
            return func(*args, **(kwargs or {}))

    pool = tm.Mixture.from_samples(torch.randn(50, 3, device=device))
    with torch.autocast(device.type, torch.bfloat16), Products() as mode:
        tm.estimate(log_target, pool, seed=0, replicates=1)
    assert mode.dtypes == {torch.float32}

    backend = (torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn).matmul
    before, backend.fp32_precision = backend.fp32_precision, "tf32"
    try:
        with Products() as mode:
            tm.estimate(log_target, pool, seed=0, replicates=1)
    finally:
        backend.fp32_precision = before
    assert mode.dtypes == {torch.float64}
