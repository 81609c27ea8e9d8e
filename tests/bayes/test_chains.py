"""The route by Hamiltonian chains, on models with no structure that `evidence` could lean on."""

import math

import pytest
import torch
from torch import distributions as D

import torchmis as tm
from benchmarks.models.large import generate_large
from tests.bayes.parts import begun, standard
from tests.support import ROOT, assert_identical, assert_right, double, torchrun, warns_of
from torchmis.hamiltonian.fit import fit_gaussian, fit_reference, misfit
from torchmis.hamiltonian.path import Cell, Path
from torchmis.hamiltonian.reference import Gaussian, Hierarchy, log_density
from torchmis.hamiltonian.roots import Root
from torchmis.hamiltonian.rounds import run_stage
from torchmis.hamiltonian.schedule import Schedule
from torchmis.hamiltonian.warm_up import Ensemble

GRID = torch.linspace(-40, 40, 32_001, dtype=torch.float64)[:, None]


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def turned(x, mirrors):
    for mirror in torch.nn.functional.normalize(mirrors):
        x = x - 2 * (x @ mirror)[:, None] * mirror
    return x


def hidden(each, dim=320):
    """`each` acts on every coordinate, behind three reflections. Its log Z comes last."""
    mirrors, prior = noise(3, dim), D.Normal(torch.zeros(dim, dtype=torch.float64), 1)
    on_the_grid = each(GRID.expand(-1, dim)) + prior.log_prob(GRID)
    log_z = float((on_the_grid.logsumexp(0) + math.log(0.0025)).sum())
    return lambda x: each(turned(x, mirrors)).sum(1), prior, log_z


def counts(u):
    return u / 2 - (u / 2).exp()


def but_the_first(first):
    return lambda u: torch.cat([first(u[:, :1]), counts(u[:, 1:])], 1)


HEAVIER = 0.07 * math.e / (0.07 * math.e + 0.1)  # its share of `two_modes`


def two_modes(u):
    return (-(((u - 1) / 0.1) ** 2) / 2).logaddexp(1 - ((u + 1) / 0.07) ** 2 / 2)


@pytest.fixture(scope="module")
def skewed():
    *model, log_z = hidden(counts)
    return model, log_z, tm.evidence(*model, 0.05, seed=0)


def test_many_skewed_dimensions(skewed):
    _, log_z, result = skewed
    assert result.reliable
    assert result.estimator == "BennettRatio"
    assert_right(result, log_z, 0.05)


def test_the_samples_are_of_the_posterior(skewed):
    (likelihood, _), _, result = skewed
    weights = (counts(GRID) - GRID**2 / 2).softmax(0)
    mean = result.expectation(lambda x: turned(x, noise(3, 320)).mean(1))
    # Each sample's mean has a deviation of about 0.05.
    assert abs(mean - (weights * GRID).sum()) < 4 * 0.05 / 100**0.5
    torch.testing.assert_close(result.log_likelihoods, likelihood(result.samples))


def test_the_result_saves_and_reweights(skewed, tmp_path):
    (likelihood, _), _, result = skewed
    result.save(tmp_path / "result.pt")
    assert_identical(tm.Result.load(tmp_path / "result.pt"), result)
    sharper = result.reweight(lambda x: 0.05 * likelihood(x))
    assert_right(sharper, hidden(lambda u: 1.05 * counts(u))[2], 0.1)


def test_an_interrupted_run_resumes_to_the_same_result(skewed, tmp_path):
    (likelihood, prior), _, expected = skewed
    calls, limit = [0], [0.7 * expected.num_calls]

    def interrupted(x):
        calls[0] += len(x)
        if calls[0] > limit[0]:
            raise KeyboardInterrupt
        return likelihood(x)

    with pytest.raises(KeyboardInterrupt):
        tm.evidence(interrupted, prior, 0.05, seed=0, checkpoint=tmp_path / "run.pt")
    calls[0], limit[0] = 0, math.inf
    resumed = tm.evidence(interrupted, prior, 0.05, seed=0, checkpoint=tmp_path / "run.pt")
    assert_identical(resumed, expected)
    assert calls[0] < 0.4 * expected.num_calls


@pytest.mark.parametrize("max_calls", [100, 3000, 6000])
def test_a_run_that_is_cut_short_has_an_estimate_and_says_so(skewed, max_calls):
    result = tm.evidence(*skewed[0], 0.05, max_calls, seed=0)
    assert result.num_calls <= max_calls
    assert math.isfinite(result.log_z)
    assert not result.reliable


def test_a_limit_says_what_was_needed_and_a_wider_one_goes_on(skewed, tmp_path):
    model, log_z, _ = skewed
    short = tm.evidence(*model, 0.015, 12_000, seed=0, checkpoint=tmp_path / "run.pt")
    assert warns_of(short, "calls in all")
    longer = tm.evidence(*model, 0.015, seed=0, checkpoint=tmp_path / "run.pt")
    assert_right(longer, log_z, 0.015)


def test_separate_modes_get_their_shares():
    *model, log_z = hidden(but_the_first(two_modes))
    result = tm.evidence(*model, 0.05, seed=0)
    assert result.reliable
    assert_right(result, log_z, 0.05)
    assert [mode.share for mode in result.modes] == pytest.approx([HEAVIER, 1 - HEAVIER], abs=0.08)


@pytest.mark.slow
def test_two_shells_of_unequal_weight():
    radii = GRID[GRID > 0]

    def log_shells(radius):
        return (-(((radius - 1) / 0.04) ** 2) / 2).logaddexp(-2 - ((radius - 1.6) / 0.04) ** 2 / 2)

    *_, log_z = hidden(counts, 318)
    log_z += float((log_shells(radii) + radii.log() - radii**2 / 2).logsumexp(0)) + math.log(0.0025)
    prior = D.Normal(torch.zeros(320, dtype=torch.float64), 1)

    def log_likelihood(x):
        u = turned(x, noise(3, 320))
        return log_shells(u[:, :2].norm(dim=1)) + counts(u[:, 2:]).sum(1)

    result = tm.evidence(log_likelihood, prior, 0.05, seed=0)
    assert result.reliable
    assert_right(result, log_z, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "number",
    [
        pytest.param(2000018, id="a basin that is small from afar"),
        pytest.param(2400037, id="necks under heavy tails"),
        pytest.param(2000048, id="latent values with a spike beside their peak"),
    ],
)
def test_several_funnels(number):
    case = generate_large(number)
    result = tm.evidence(*case.problem[:2], 0.05, seed=number)
    assert result.reliable
    assert_right(result, case.log_z, 0.05)


def test_more_modes_than_chains_are_flagged():
    *model, _ = hidden(lambda u: torch.cat([two_modes(u[:, :12]), counts(u[:, 12:])], 1))
    result = tm.evidence(*model, 0.05, 40_000, seed=0)
    assert not result.reliable
    assert warns_of(result, "chains disagree")


@pytest.mark.slow
def test_a_hard_constraint():
    *model, log_z = hidden(but_the_first(lambda u: torch.where(u > 0.3, 0 * u, -math.inf)))
    result = tm.evidence(*model, 0.05, seed=0)
    assert result.reliable
    assert_right(result, log_z, 0.05)


@pytest.mark.slow
def test_a_mode_far_beyond_the_prior():
    likelihood, prior, log_z = hidden(counts)
    readings = D.StudentT(torch.tensor(4.0).double(), 11, 0.05)
    log_z += float((6 * readings.log_prob(GRID) + D.Normal(0, 1).log_prob(GRID)).logsumexp(0))
    result = tm.evidence(
        lambda p: likelihood(p["x"]) + 6 * readings.log_prob(p["far"]),
        {"far": D.Normal(torch.tensor(0.0).double(), 1), "x": prior},
        0.05,
        seed=0,
    )
    assert result.reliable
    assert_right(result, log_z + math.log(0.0025), 0.05)


@pytest.fixture(scope="module")
def funnel():
    z = noise(1024, 12)
    x = torch.cat([z[:, :11] * z[:, 11:].exp(), 2 * z[:, 11:]], 1).requires_grad_()
    log_p = D.Normal(0, (x[:, 11:] / 2).exp()).log_prob(x[:, :11]).sum(1) - x[:, 11] ** 2 / 8
    (grad,) = torch.autograd.grad(log_p.sum(), x)
    x, log_p = x.detach(), log_p.detach()
    return x, log_p, fit_reference(x, log_p, grad), fit_gaussian(x, grad)


def test_the_reference_straightens_a_funnel(funnel):
    x, log_p, reference, gaussian = funnel
    assert isinstance(reference, Hierarchy)
    assert misfit(reference, x, log_p).spread < misfit(gaussian, x, log_p).spread / 20
    assert (log_p - log_density(reference, x)).mean() == pytest.approx(
        math.log(2 * math.sqrt(math.tau)), abs=0.05
    )


def test_a_chain_far_outside_the_reference_is_still_tested():
    with begun((lambda x: -49.5 * x[:, 0] ** 2, standard(2))) as (model, _), torch.no_grad():
        reference = Gaussian(double([0, 0]), Root.diagonal(double([1, 1e-14])))
        path, z = Path(model, reference, Cell()), double([0.1, 1e14]).expand(200, -1)
        moved = path.sample(path.visit(z), torch.ones(200).double(), 5)
    # The step is far too long for the first coordinate, whose deviation is 0.1.
    assert moved.particles.x[:, 0].abs().max() < 1


def test_chains_cross_between_modes_that_the_reference_spans():
    torch.manual_seed(0)
    with begun((lambda x: two_modes(x[:, 0]), standard(2))) as (model, _), torch.no_grad():
        ensemble = Ensemble.at(model, double([1, 0]).repeat(32, 1))
        reference = Gaussian(double([0, 0]), Root.diagonal(double([1, 1])))
        ensemble = ensemble._replace(reference=reference, steps=torch.full((32,), 0.05).double())
        stage = run_stage(model, ensemble, ensemble.chains, Schedule.first(ensemble), 1, 64)
    crossed = (stage.chains.x[:, 0] < 0).double().mean()
    assert abs(crossed - HEAVIER) < 4 * math.sqrt(HEAVIER * (1 - HEAVIER) / 32)


def test_the_reference_s_volume_and_gradient_are_those_of_its_map(funnel):
    reference, z = funnel[2], noise(12, seed=1).requires_grad_()
    x, log_volume = reference.colour(z)
    jacobian = torch.autograd.functional.jacobian(lambda at: reference.colour(at)[0], z)
    torch.testing.assert_close(log_volume, jacobian.slogdet().logabsdet)
    torch.testing.assert_close(reference.whiten(x), z)
    (expected,) = torch.autograd.grad(x.sin().sum() + log_volume, z)
    torch.testing.assert_close(reference.pull(x, x.cos()), expected)


@pytest.mark.slow
@pytest.mark.parametrize("max_calls", [4000, 100_000])
def test_two_processes_give_the_result_of_one(tmp_path, max_calls):
    code = f"hidden(counts)[:2], 0.05, {max_calls}, seed=0)"
    (tmp_path / "run.py").write_text(
        f"import sys; sys.path.insert(0, {str(ROOT)!r})\nimport torchmis as tm\n"
        f"from tests.bayes.test_chains import counts, hidden\ntm.evidence(*{code}.save('result.pt')"
    )
    done = torchrun("run.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    expected, found = (
        tm.evidence(*hidden(counts)[:2], 0.05, max_calls, seed=0),
        tm.Result.load(tmp_path / "result.pt"),
    )
    assert (found.num_calls, found.log_z) == (expected.num_calls, pytest.approx(expected.log_z))
