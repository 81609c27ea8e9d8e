"""`partition_function`, against exact sums and closed forms."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import special
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import distributions as D

import torchmis as tm
from tests.support import ROOT, assert_identical, assert_right, torchrun, warns_of
from torchmis import plots
from torchmis.cli import main
from torchmis.problems.discrete import BoltzmannMachine, Ising, coins


def exact_curve(model, temperatures):
    """log ∫ start^(1-β) target^β, with its first two derivatives."""

    def at(beta):
        return Ising(model.side, beta * model.coupling).log_z() - (
            1 - beta
        ) * model.side**2 * math.log(2)

    low, middle, high = (
        np.array([at(beta + step) for beta in temperatures]) for step in (-1e-4, 0, 1e-4)
    )
    return middle, (high - low) / 2e-4, (high + low - 2 * middle) / 1e-8


@pytest.mark.parametrize(
    "model", [Ising(3, 0.2), Ising(4), Ising(3, 0.9), BoltzmannMachine(9, 3, 1.0)]
)
def test_the_problems_know_their_sums(model):
    shape = (model.side, model.side) if isinstance(model, Ising) else (9,)
    states = torch.tensor(list(itertools.product([0.0, 1.0], repeat=math.prod(shape))))
    assert model.log_z() == pytest.approx(
        model(states.view(-1, *shape)).logsumexp(0).item(), abs=1e-4
    )


@pytest.mark.parametrize("side", [6, pytest.param(16, marks=pytest.mark.slow)])
def test_the_curve_follows_the_exact_one_through_the_critical_point(side):
    model = Ising(side, 0.6)
    result = tm.partition_function(model, coins(side, side), seed=0)
    assert result.reliable
    assert_right(result, model.log_z(), 0.05)
    beta, log_z, error, mean, variance = (part[2:].numpy() for part in result.curve)
    exact = exact_curve(model, beta)
    assert (beta[-1], log_z[-1], error[-1]) == pytest.approx((1, result.log_z, result.std_error))
    assert (abs(log_z - exact[0]) < 4 * error).all()
    # The particles are worth at least one independent draw in four, at any temperature.
    draws = 4 * len(result.replicate_log_z)
    assert (abs(mean - exact[1]) < 4 * np.sqrt(exact[2] / draws)).all()
    assert np.mean(variance / exact[2]) == pytest.approx(1, abs=4 * math.sqrt(2 / draws / 10))


@pytest.mark.parametrize("estimator", [tm.ModifiedAIS, tm.AnnealedSMC, tm.StandardAIS])
def test_every_annealed_estimator_has_a_curve(estimator):
    arguments = (lambda x: -2 * x**2, D.Normal(0.0, 1.0))
    curve = tm.estimate(*arguments, estimator(schedule=4), 50, 64, seed=0).curve
    beta = curve.temperatures
    exact = beta * math.log(math.tau) / 2 - (1 + 3 * beta).log() / 2
    assert beta.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert ((curve.log_z - exact).abs() <= 4 * curve.std_error + 1e-9).all()
    assert tm.estimate(*arguments, seed=0).curve is None


@pytest.fixture(scope="module")
def bounded():
    model = BoltzmannMachine(24, 6, 0.6)
    torch.manual_seed(0)
    draws = model.exact_draws(64).numpy().astype(bool)
    return model, tm.partition_function(model, coins(24), 0.1, target_draws=draws, seed=0)


def test_bounds_hold_the_truth(bounded):
    model, result = bounded
    assert result.reliable
    assert result.bounds[0] < model.log_z() < result.bounds[1] < result.bounds[0] + 1
    assert "between" in str(result)
    assert all(parameter.grad is None for parameter in model.parameters())


def test_the_curve_and_the_bounds_are_saved_and_drawn(bounded, tmp_path):
    result = bounded[1]
    result.save(tmp_path / "result.pt")
    loaded = tm.Result.load(tmp_path / "result.pt")
    assert loaded.bounds == result.bounds
    torch.testing.assert_close(loaded.curve.variance, result.curve.variance)
    labels = [panel.get_ylabel() for panel in plots.curve(loaded).axes]
    assert labels == ["free energy", "energy", "heat capacity"]


@pytest.mark.parametrize("smooth", [True, False])
def test_a_continuous_target(smooth):
    law = D.Gamma(torch.tensor([3.0, 20.0]), 4.0, validate_args=False)

    def target(x):
        x = x if smooth else x.detach()
        return 2 + law.log_prob(x.clamp(min=1e-9)).sum(1).where((x > 0).all(1), -math.inf)

    result = tm.partition_function(target, D.Normal(torch.full((2,), 2.0), 3), 0.1, seed=0)
    assert result.reliable
    assert_right(result, 2, 0.1)


def test_the_curve_of_a_funnel_is_within_its_errors():
    def target(x):
        widths = (x[:, :1] / 2).exp()
        return D.Normal(0, 3).log_prob(x[:, 0]) + D.Normal(0, widths).log_prob(x[:, 1:]).sum(1)

    result = tm.partition_function(target, D.Normal(torch.zeros(10).double(), 1), seed=0)
    assert_right(result, 0, 0.05)
    v, beta = torch.linspace(-30, 30, 6001).double(), result.curve.temperatures[:, None]
    top = (1 - beta) * D.Normal(0, 1).log_prob(v) + beta * D.Normal(0, 3).log_prob(v)
    each = -(beta * v + (1 - beta + beta * (-v).exp()).log()) / 2
    exact = (top + 9 * each).logsumexp(1) + math.log(0.01)
    assert ((result.curve.log_z - exact).abs() <= 4 * result.curve.std_error + 1e-6).all()


@pytest.mark.parametrize("size", [3, 2000])
def test_a_pool_on_the_data_as_the_start(size):
    model = BoltzmannMachine(16, 4, 0.8)
    torch.manual_seed(0)
    parts = D.Independent(D.Bernoulli(0.25 + 0.5 * model.exact_draws(size)), 1)
    result = tm.partition_function(
        model, tm.Mixture(D.Categorical(torch.ones(size)), parts), 0.1, seed=0
    )
    assert result.reliable
    assert_right(result, model.log_z(), 0.1)


def by_counts(size, energy):
    counts = np.arange(size + 1)
    return special.logsumexp(np.log(special.comb(size, counts)) + energy(counts))


def three_spins(count):
    return 0.75 * 100 * (count / 50 - 1) ** 3


def test_jumps_cross_a_first_order_transition():
    result = tm.partition_function(lambda x: three_spins(x.sum(1)), coins(100), 0.1, seed=0)
    assert result.reliable
    assert_right(result, by_counts(100, three_spins), 0.1)


@pytest.mark.slow
def test_a_transition_that_is_not_crossed_is_flagged():
    """Without a gradient there are no jumps, and the weights show nothing amiss."""
    result = tm.partition_function(lambda x: three_spins(x.detach().sum(1)), coins(100), seed=0)
    assert result.log_z < by_counts(100, three_spins) - 3
    assert not result.reliable
    assert warns_of(result, "first-order")


@pytest.mark.slow
@pytest.mark.parametrize("log_mass", [1, -9])
def test_a_phase_that_annealing_loses_is_in_the_result_and_its_curve(log_mass):
    def target(x):
        slab, spike = (D.Normal(0.0, width).log_prob(x).sum(1) for width in (1.0, 0.1))
        return slab.logaddexp(spike + log_mass)

    result = tm.partition_function(target, D.Normal(torch.zeros(20), 1.5), 0.1, seed=0)
    assert result.reliable
    assert float(result.curve.log_z[-1]) == pytest.approx(result.log_z)
    assert_right(result, math.log1p(math.exp(log_mass)), 0.1)


def test_only_exact_draws_show_a_phase_that_no_slope_leads_to():
    torch.manual_seed(0)
    needle = D.Independent(D.Bernoulli(0.01 + 0.98 * coins(100).sample()), 1)
    draws = torch.cat([law.sample((32,)) for law in (needle, coins(100))])

    def target(x):
        return needle.log_prob(x).logaddexp(coins(100).log_prob(x))

    result = tm.partition_function(target, coins(100), target_draws=draws, seed=0)
    assert warns_of(result, "target_draws")
    assert not result.reliable
    assert result.bounds[0] < math.log(2) < result.bounds[1]


def total(x):
    return x.sum(1)


@pytest.mark.parametrize(
    ("target", "start", "options", "words"),
    [
        (total, D.Bernoulli(torch.tensor([0.5, 0, 0.5])), {}, "support of start misses"),
        (lambda x: -x.square().sum(1), D.Uniform(torch.zeros(2), 3), {}, "support of start misses"),
        (lambda x: total(x) - math.inf, coins(3), {}, "-inf at all"),
        (lambda x: total(x) * math.nan, coins(3), {}, "NaN"),
        (total, "coins", {}, "start must be"),
        (total, coins(3), {"tolerance": 0}, "tolerance"),
        (total, coins(3), {"target_draws": torch.ones(3)}, r"shape \[B, 3\]"),
        (total, coins(3), {"target_draws": torch.ones(0, 3)}, "B above 0"),
        (total, coins(3), {"target_draws": [[0, 1, 1], [-1, 1, 1]]}, r"draws\[1\] is outside"),
        (total, coins(3), {"target_draws": [[0, 1, math.nan]]}, "NaN"),
        (total, D.Categorical(torch.ones(2, 3)), {"target_draws": [[0, 1.5]]}, "outside"),
        (lambda x: x[:, 0].log(), coins(3), {"target_draws": [[0, 1, 1]]}, "-inf there"),
    ],
)
def test_bad_input_is_named(target, start, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        tm.partition_function(target, start, seed=0, **options)


@pytest.mark.parametrize("max_calls", [1000, 4000, 30_000])
@pytest.mark.parametrize("smooth", [True, False])
def test_calls_are_counted_and_limited(max_calls, smooth):
    calls = []

    def target(x):
        calls.append(len(x))
        return Ising(6)(x if smooth else x.detach())

    result = tm.partition_function(target, coins(6, 6), 0.01, max_calls=max_calls, seed=0)
    assert result.num_calls == sum(calls) <= max_calls
    assert warns_of(result, "above tolerance")


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path):
    calls, limit = [0], [math.inf]

    def target(x):
        calls[0] += len(x)
        if calls[0] > limit[0]:
            raise KeyboardInterrupt
        return Ising(4)(x)

    def run(**options):
        calls[0] = 0
        return tm.partition_function(target, coins(4, 4), 0.015, seed=0, **options)

    expected = run()
    limit[0] = 0.8 * expected.num_calls
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "run.pt")
    assert_identical(run(checkpoint=tmp_path / "run.pt"), expected)
    with pytest.raises(ValueError, match="start changed"):
        tm.partition_function(target, coins(5, 5), 0.015, checkpoint=tmp_path / "run.pt")


def test_no_tensor_is_made_off_the_inputs_device(as_on_a_gpu):
    arguments, draws = (BoltzmannMachine(12, 3, 1.0), coins(12), 0.2), torch.ones(4, 12)
    expected = tm.partition_function(*arguments, target_draws=draws, seed=0)
    with torch.device("meta"):
        assert_identical(tm.partition_function(*arguments, target_draws=draws, seed=0), expected)


@pytest.mark.slow
def test_two_processes_give_the_result_of_one(tmp_path):
    (tmp_path / "run.py").write_text(
        "import torchmis as tm\nfrom torchmis.problems.discrete import Ising, coins\n"
        "tm.partition_function(Ising(4), coins(4, 4), 0.015, seed=0).save('result.pt')\n"
    )
    done = torchrun("run.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    expected = tm.partition_function(Ising(4), coins(4, 4), 0.015, seed=0)
    assert_identical(tm.Result.load(tmp_path / "result.pt"), expected)


def test_the_command_logs_the_curve_and_the_bounds(tmp_path):
    np.save(tmp_path / "draws.npy", np.ones((4, 4, 4)))
    options = [
        "--log_target.side=4",
        "--log_target.coupling=2",
        "--start.rows=4",
        "--start.columns=4",
    ]
    options += [f"--target_draws={tmp_path / 'draws.npy'}", f"--out={tmp_path / 'run'}"]
    assert main(["partition", f"--config={ROOT / 'configs' / 'ising.yaml'}", *options]) == 0
    result, logged = (
        tm.Result.load(tmp_path / "run" / "result.pt"),
        EventAccumulator(str(tmp_path / "run")).Reload(),
    )
    assert_right(result, Ising(4, 2).log_z(), 0.05)
    assert logged.Scalars("partition/upper_bound")[0].value == pytest.approx(result.bounds[1])
    assert len(logged.Scalars("partition_curve/variance")) == len(result.curve.variance)
