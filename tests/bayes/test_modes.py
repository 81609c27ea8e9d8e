"""`evidence` on posteriors with several modes or long tails, and what it reports of them."""

import math

import pytest
import torch
from torch import distributions as D

import torchmis as tm
from benchmarks.models import peaks
from tests.bayes.parts import CENTRES, SHARES, as_likelihood, standard, two_modes, wells
from tests.support import ROOT, assert_right, double, python
from torchmis import plots
from torchmis.problems import bayesian

slow = pytest.mark.slow


def switched():
    means = double([-2, -0.5, 1, 2])
    log_z = math.log(24) + float(D.Normal(0, double(1.0025**0.5)).log_prob(means).sum())
    return lambda x: D.Normal(means, 0.05).log_prob(x.sort(1).values).sum(1), standard(4), log_z


def banana():
    def posterior(x):
        return D.Normal(0, 1).log_prob(x[:, 0]) + D.Normal(x[:, 0] ** 2, 0.1).log_prob(x[:, 1])

    prior = D.Normal(double([0, 0]), 4)
    return as_likelihood(posterior, prior), prior, 0


def period():
    """A sinusoid at uneven times. The amplitudes integrate out, which leaves one quadrature."""
    times = 300 * torch.rand(40, generator=torch.Generator().manual_seed(1)).double()
    data, grid = 2 * (4.6 * times + 1).sin(), torch.linspace(0, 10, 100_001).double()

    def basis(frequency):
        return torch.stack(
            [(frequency[:, None] * times).sin(), (frequency[:, None] * times).cos()], 1
        )

    gram, moment = basis(grid) @ basis(grid).mT + torch.eye(2), basis(grid) @ data
    each = (moment * torch.linalg.solve(gram, moment)).sum(1) - gram.logdet() - data @ data
    return (
        lambda p: (
            -((p["amplitudes"][:, None] @ basis(p["frequency"]))[:, 0] - data).square().sum(1) / 2
        ),
        {"frequency": D.Uniform(double(0), 10), "amplitudes": standard(2)},
        float((each / 2).logsumexp(0)) - math.log(len(grid)),
    )


@pytest.mark.parametrize(
    ("problem", "modes"),
    [
        (bayesian.gaussian, 1),
        (banana, 1),
        (switched, 24),
        (lambda: wells(5), 32),
        (bayesian.egg_box, 18),
        (period, 1),
        pytest.param(bayesian.shells, 2, marks=slow),
    ],
)
def test_all_the_mass_is_found_and_each_mode_is_listed_once(problem, modes):
    *model, log_z = problem()
    result = tm.evidence(*model, seed=0)
    assert_right(result, log_z, 0.01)
    assert result.reliable
    assert sum(mode.share > 0.002 for mode in result.modes) == modes
    assert sum(mode.share for mode in result.modes) == pytest.approx(1, abs=0.005)


@slow
def test_more_modes_than_can_be_listed():
    *model, log_z = wells(14)
    result = tm.evidence(*model, 0.02, seed=0)
    assert_right(result, log_z, 0.02)
    assert result.reliable


@pytest.mark.parametrize("black_box", [False, True])
def test_narrow_peaks(black_box):
    likelihood, prior, _ = peaks.peaks(8)
    result = tm.evidence(
        tm.BlackBox(peaks.one_point(8)) if black_box else likelihood, prior, seed=0
    )
    assert_right(result, 0, 0.01)
    assert result.num_calls < (100_000 if black_box else 20_000)
    assert [mode.share for mode in result.modes] == pytest.approx([0.4, 0.3, 0.2, 0.1], abs=0.02)


def test_modes_are_in_the_users_parameters_and_are_saved_printed_and_drawn(tmp_path):
    likelihood, prior, _ = two_modes()
    shifted = {"<b>$x": D.Normal(prior.loc + 10, 1)}
    tm.evidence(lambda p: likelihood(p["<b>$x"] - 10), shifted, seed=0).save(tmp_path / "result.pt")
    result = tm.Result.load(tmp_path / "result.pt")
    shares, places = zip(
        *((mode.share, mode.location["<b>$x"]) for mode in result.modes), strict=True
    )
    assert list(shares) == pytest.approx(SHARES.tolist(), abs=0.02)
    torch.testing.assert_close(torch.stack(places), CENTRES + 10, atol=0.03, rtol=0)
    assert "2 modes" in str(result)
    assert f"{shares[1]:.2%} at <b>$x = [" in str(result)
    rings = plots.posterior(result).axes[2].collections[-1].get_offsets()
    torch.testing.assert_close(torch.tensor(rings.data), torch.stack(places))


def test_effort_scales_the_search_and_not_the_estimate():
    low, high = (tm.evidence(*bayesian.gaussian()[:2], seed=0, effort=e) for e in (0.25, 4))
    assert high.num_calls > 2.5 * low.num_calls
    assert max(low.std_error, high.std_error) <= 0.01


@slow
def test_the_planets_example(data_models, tmp_path):
    table, plot = data_models.DATA / "planets.csv", tmp_path / "planets.png"
    finished = python(
        ROOT / "examples" / "planets.py", table, "--set=1", "--plot", plot, timeout=900
    )
    rows = [line.split() for line in finished.stdout.splitlines() if "±" in line]
    assert [float(row[1]) for row in rows] == pytest.approx(
        [-488.096, -445.952, -398.792], abs=0.08
    )
    assert float(rows[2][4]) == 1
    assert plot.stat().st_size > 10_000


@slow
def test_optimisations_that_wedge_at_an_extreme_eccentricity_raise_no_flag(data_models, tmp_path):
    options = ("--set=2", "--planets=1", "--plot", tmp_path / "planets.png")
    table = data_models.DATA / "planets.csv"
    printed = python(ROOT / "examples" / "planets.py", table, *options, timeout=900).stdout
    rows = [line.split() for line in printed.splitlines() if "±" in line]
    assert float(rows[1][1]) == pytest.approx(-386.078, abs=0.08)
    assert "NOT RELIABLE" not in printed


@pytest.mark.slow
def test_modes_that_fill_a_coordinate_by_chance_are_not_bumps():
    means = 80 * torch.rand(40, 50, dtype=torch.float64) - 40
    prior = torch.distributions.Normal(0 * means[0], 40.0)

    def log_likelihood(x):
        return (-torch.cdist(x, means).square() / 2).logsumexp(1) - prior.log_prob(x).sum(1)

    assert len(tm.evidence(log_likelihood, prior, 0.05, seed=0).modes) == 40
