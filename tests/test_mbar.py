"""`mbar`, against closed forms and against pymbar."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchmis as tm
from benchmarks.models.states import Oscillators, autoregressive
from torchmis import plots

FIVE = Oscillators.along_a_line(5)
COUNTS = [600] * 5


@pytest.fixture(scope="module")
def drawn():
    x = FIVE.draw(COUNTS, 0.5, seed=0)
    return x, FIVE(x).mT.numpy(), tm.mbar(FIVE, COUNTS, x)


def assert_right(result, log_z):
    assert result.reliable.all(), result
    assert ((result.log_z - log_z).abs() <= 4 * result.std_error + 1e-9).all()


def test_it_agrees_with_pymbar():
    pymbar, counts = pytest.importorskip("pymbar"), [500, 0, 800, 300, 400]
    x = FIVE.draw(counts, 0.0, seed=1)
    peer, result = pymbar.MBAR(-FIVE(x).mT.numpy(), counts), tm.mbar(FIVE, counts, x)
    differences, means = (
        peer.compute_free_energy_differences(),
        peer.compute_expectations(x.numpy()),
    )
    np.testing.assert_allclose(-result.log_z, differences["Delta_f"][0], atol=1e-7)
    np.testing.assert_allclose(result.overlap, peer.compute_overlap()["matrix"], atol=1e-4)
    np.testing.assert_allclose(result.expectation(x).mean, means["mu"], atol=1e-7)
    # Ours are measured from the scatter, which 128 batches give to about a tenth.
    np.testing.assert_allclose(result.std_error, differences["dDelta_f"][0], rtol=0.4)
    np.testing.assert_allclose(result.expectation(x).std_error, means["sigma"], rtol=0.4)


def test_every_form_of_input_gives_the_same(drawn, tmp_path):
    x, table, expected = drawn
    assert_right(expected, FIVE.log_z)
    np.save(tmp_path / "table.npy", table)
    forms = [
        (table, np.array(COUNTS, dtype=float)),
        (table.tolist(), torch.tensor(COUNTS)),
        (np.load(tmp_path / "table.npy", mmap_mode="r"), COUNTS),
        (lambda at: FIVE(torch.from_numpy(at["x"])).numpy(), COUNTS, {"x": x.numpy()}),
    ]
    for arguments in forms:
        with warnings.catch_warnings(action="error"):
            result = tm.mbar(*arguments, memory_budget=2**20)
        torch.testing.assert_close(result.log_z, expected.log_z)
        torch.testing.assert_close(result.covariance, expected.covariance)


def test_a_table_of_alchemlyb_may_mix_its_states(drawn):
    x, table, expected = drawn
    names, mixed = (
        [(state / 4, 0.0) for state in range(5)],
        np.arange(3000).reshape(5, -1).T.ravel(),
    )
    index = pd.MultiIndex.from_tuples([(row % 600, *names[row // 600]) for row in mixed])
    result = tm.mbar(pd.DataFrame(-table.T[mixed], index, pd.Index(names, tupleize_cols=False)))
    torch.testing.assert_close(result.log_z, expected.log_z)
    torch.testing.assert_close(result.expectation(x[mixed]), expected.expectation(x))
    assert result.names[1] == "(0.25, 0.0)"


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_two_errors_cover_the_truth(correlation):
    scores = []
    for seed in range(200):
        result = tm.mbar(FIVE, [2000] * 5, x := FIVE.draw([2000] * 5, correlation, seed))
        mean, error = result.expectation(x)
        assert result.reliable.all(), result
        errors = (result.log_z - FIVE.log_z) / result.std_error, (mean - FIVE.centres) / error
        scores.append(torch.cat([errors[0][1:], errors[1]]))
    covered = (torch.stack(scores).abs() < 2).double()
    assert 0.92 <= covered[:, :4].mean() <= 0.98
    assert 0.92 <= covered[:, 4:].mean() <= 0.98


def test_chains_that_share_their_noise_have_wider_errors():
    scores = []
    for seed in range(60):
        noise = autoregressive(1, 1000, 0.5, seed)
        result = tm.mbar(
            FIVE, [1000] * 5, (FIVE.centres[:, None] + FIVE.widths[:, None] * noise).flatten()
        )
        scores.append((result.log_z - FIVE.log_z)[-1] / result.std_error[-1])
    assert torch.stack(scores).std() < 1 + 4 / math.sqrt(2 * 60)


def test_constants_thousands_apart_in_any_order():
    order = torch.randperm(40, generator=torch.Generator().manual_seed(0))
    line = Oscillators.along_a_line(40)
    states = Oscillators(line.centres[order], line.widths[order], 3000.0 * order.flip(0))
    result = tm.mbar(states, [300] * 40, states.draw([300] * 40, 0.0, seed=0))
    assert_right(result, states.log_z)


def test_tempering_in_a_thousand_dimensions():
    """The differences are entropies of hundreds, which no offset gives away."""
    torch.manual_seed(0)
    betas = 0.95 ** torch.arange(60.0).double()
    energy = torch.distributions.Gamma(500.0, betas).sample((400,)).mT.flatten()
    assert_right(tm.mbar(-betas[:, None] * energy, [400] * 60), -500 * betas.log())


def test_one_draw_that_is_all_but_impossible_in_the_other_state():
    torch.manual_seed(0)
    x = torch.randn(2, 500).double() + torch.tensor([[0.0], [1.0]])
    table = -((x.flatten() - torch.tensor([[0.0], [1.0]])) ** 2) / 2
    table[1, 0] = -1e28
    assert_right(tm.mbar(table, [500, 500]), torch.zeros(2))


def test_zero_densities_and_states_with_no_draws():
    ends = torch.tensor([0.7, 1.0, 2.0, 4.0]).double()
    torch.manual_seed(0)
    x = (ends[1:, None] * torch.rand(3, 2000)).flatten()
    result = tm.mbar((x < ends[:, None]).double().log(), [0, 2000, 2000, 2000])
    assert_right(result, (ends / ends[0]).log())


def test_log_z_has_the_gradient_of_the_closed_form(drawn):
    widths = FIVE.widths.clone().requires_grad_()
    result = tm.mbar(FIVE._replace(widths=widths), COUNTS, drawn[0])
    (found,) = torch.autograd.grad(result.log_z[3], widths)
    error = drawn[2].expectation((drawn[0][:, None] - FIVE.centres) ** 2 / FIVE.widths**3).std_error
    expected = torch.tensor([-1, 0, 0, 1, 0]) / FIVE.widths
    assert ((found - expected).abs() <= 4 * error.diag() * (expected != 0)).all()


@pytest.mark.parametrize("distance", [9, 60, 1e4])
def test_a_state_that_overlaps_too_little_is_named(distance):
    states = FIVE._replace(centres=FIVE.centres + distance * (torch.arange(5) == 4))
    result = tm.mbar(states, COUNTS, states.draw(COUNTS, 0.0, seed=0))
    assert result.reliable.tolist() == [True] * 4 + [False]
    assert result.warnings[0].startswith("State 4 has too little overlap")


@pytest.mark.parametrize(("centre", "width"), [(12.0, 1.0), (2.0, 12.0), (1e200, 1.0)])
def test_a_state_beyond_all_draws_is_named(drawn, centre, width):
    more = -(((drawn[0] - centre) / width) ** 2) / 2
    result = tm.mbar(np.vstack([drawn[1], more]), [*COUNTS, 0])
    assert result.reliable.tolist() == [True] * 5 + [False]
    assert "State 5 has" in result.warnings[0]


@pytest.mark.parametrize("shape", [lambda t: 3 * (-12 * t).exp(), lambda t: 2 * t - 1])
def test_draws_that_drift_are_named(shape):
    x = FIVE.draw([2000] * 5, 0.0, seed=0)
    x[4000:6000] += shape(torch.linspace(0, 1, 2000))
    result = tm.mbar(FIVE, [2000] * 5, x)
    assert not result.reliable[2:].any()
    assert result.warnings[0].startswith("State 2 has draws that drift")


def test_the_wrong_sign_is_flagged(drawn):
    assert not tm.mbar(-drawn[1], COUNTS).reliable.any()


def with_entry(table, state, draw, value):
    table = table.copy()
    table[state, draw] = value
    return table


@pytest.mark.parametrize(
    ("change", "counts", "words"),
    [
        (lambda table: table.T, COUNTS, "Transpose it"),
        (lambda table: table, [600] * 4 + [599], "add up"),
        (lambda table: table, [-600, 1800, 600, 600, 600], "whole numbers"),
        (lambda table: table, None, "number of each state's draws"),
        (lambda table: with_entry(table, 2, 7, math.nan), COUNTS, "state 2 is NaN at draw 7"),
        (lambda table: with_entry(table, 2, 7, math.inf), COUNTS, "minus the reduced potential"),
        (lambda table: with_entry(table, 0, 7, -math.inf), COUNTS, "state 0 is -inf"),
        (lambda table: FIVE, COUNTS, "draws must be given"),
        (pd.DataFrame, COUNTS, "alchemlyb"),
    ],
)
def test_bad_input_is_named(drawn, change, counts, words):
    with pytest.raises((TypeError, ValueError), match=words):
        tm.mbar(change(drawn[1]), counts)


def test_it_saves_loads_and_is_drawn(drawn, tmp_path):
    x, table, of_a_function = drawn
    (result := tm.mbar(table, COUNTS)).save(tmp_path / "states.pt")
    loaded = tm.States.load(tmp_path / "states.pt")
    assert repr(loaded) == repr(result)
    torch.testing.assert_close(loaded.expectation(x), result.expectation(x))
    assert [panel.get_ylabel() for panel in plots.states(loaded).axes[:2]] == ["state", "log Z"]
    of_a_function.save(tmp_path / "states.pt")
    with pytest.raises(ValueError, match="Call mbar again"):
        tm.States.load(tmp_path / "states.pt").expectation(x)


def real_tables():
    from alchemlyb import concat
    from alchemlyb.parsing.gmx import extract_u_nk
    from alchemtest import gmx

    benzene = gmx.load_benzene().data
    sets = {
        "Coulomb": (benzene["Coulomb"], 3.041),
        "van der Waals": (benzene["VDW"], -3.007),
        "expanded ensemble": (gmx.load_expanded_ensemble_case_1().data["AllStates"], 75.923),
        "water": (gmx.load_water_particle_with_total_energy().data["AllStates"], -11.680),
    }
    for files, published in sets.values():
        yield concat([extract_u_nk(file, T=300, filter=False) for file in files]), published


@pytest.mark.slow
def test_real_free_energies_agree_with_pymbar():
    pytest.importorskip("alchemtest")
    from alchemlyb.estimators import MBAR

    for table, published in real_tables():
        result = tm.mbar(table)
        np.testing.assert_allclose(-result.log_z, MBAR().fit(table).delta_f_.iloc[0], atol=1e-5)
        assert -float(result.log_z[-1]) == pytest.approx(published, abs=1e-3)


@pytest.mark.slow
def test_the_set_on_which_pymbar_s_solver_has_failed():
    files = pytest.importorskip("alchemtest.generic").load_MBAR_BGFS().data
    potentials, counts = (torch.from_numpy(np.load(files[name])) for name in ("u_nk", "N_k"))
    result = tm.mbar(-potentials, counts)
    terms = -potentials - result.log_z[:, None]
    totals = (terms - (terms + counts.log()[:, None]).logsumexp(0)).logsumexp(1)
    assert totals.abs().max() < 1e-8
    assert not any("converge" in text for text in result.warnings)
