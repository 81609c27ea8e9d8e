"""Models that a translation could turn into others. Each log Z is exact, or by quadrature."""

import math

import bilby
import jax.numpy as jnp
import numpy as np
import numpyro
import pymc as pm
import pyro
import pytensor
import pytensor.tensor as pt
import pytest
import torch
from numpyro import distributions as nd
from numpyro.contrib.control_flow import scan
from pyro import distributions as pd
from scipy import stats
from torch.distributions import constraints, transforms

import torchmis as tm
from tests.support import ROOT, assert_right, python, warns_of
from torchmis.frontends.audit import MisreadError
from torchmis.frontends.pymc import graphs

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

Y, GAPPED = [0.3, 1.1, 2.4], [0.3, math.nan, 2.4]
CASES = {}


def case(translate, log_z, quick=False):
    def register(model):
        marks = [] if quick else [pytest.mark.slow]
        CASES[model.__name__] = pytest.param(
            translate, model, log_z, marks=marks, id=model.__name__
        )
        return model

    return register


def in_pymc(build):
    with pm.Model() as model:
        build()
    return tm.from_pymc(model)


def seen(law, values):
    values = torch.tensor(values, dtype=torch.float64)
    pyro.sample("y", law.expand(values.shape[: values.ndim - law.event_dim]).to_event(), obs=values)


def standard(name="m", scale=1.0):
    return pyro.sample(name, pd.Normal(0.0, scale))


class Normal(pd.TorchDistribution):
    """The user's own, which holds its mean out of sight and declares no support."""

    def __init__(self, mean, shape=()):
        self.mean_of = lambda: mean
        super().__init__(event_shape=torch.Size(shape), validate_args=False)

    def sample(self, sample_shape=()):
        return self.mean_of() + torch.randn(self.shape(sample_shape))

    def log_prob(self, value):
        each = pd.Normal(self.mean_of(), 1.0).log_prob(value)
        return each.sum(-1) if self.event_shape else each


class OnTheLine(Normal):
    support = constraints.real


class Hidden(nd.Distribution):
    support = nd.constraints.real

    def __init__(self, mean):
        self._loc = mean
        super().__init__()

    def sample(self, key, sample_shape=()):
        return nd.Normal(self._loc).sample(key, sample_shape)

    def log_prob(self, value):
        return nd.Normal(self._loc).log_prob(value)


@case(tm.from_pyro, -10.563)
def hidden_markov_model():
    def unit(scale):
        return pd.Normal(torch.zeros(1), scale).to_event(1)

    step, one = pyro.sample("s", pd.LogNormal(0.0, 0.5)), torch.ones(1, 1)
    x = pyro.sample("x", pd.GaussianHMM(unit(1.0), one, unit(step), one, unit(0.5), duration=3))
    seen(pd.Normal(x[:, 0], 0.5), [2, -2, 3])


@case(tm.from_numpyro, -4.466)
def euler_maruyama():
    m = numpyro.sample("m", nd.Normal())
    x = numpyro.sample(
        "x", nd.EulerMaruyama(jnp.arange(3.0), lambda *_: (m, 0.5), nd.Normal(0, 0.5))
    )
    numpyro.sample("y", nd.Normal(x, 0.5), obs=np.array([0.0, 2, 4]))


@case(tm.from_pyro, -2.565, quick=True)
def parent_in_a_closure():
    seen(pd.Normal(pyro.sample("x", OnTheLine(standard(scale=2.0))), 1.0), 3)


@case(tm.from_numpyro, -2.565)
def parent_in_a_private_attribute():
    x = numpyro.sample("x", Hidden(numpyro.sample("m", nd.Normal(0, 2))))
    numpyro.sample("y", nd.Normal(x), obs=3.0)


@case(tm.from_pyro, -5.162)
def grouped_normals():
    one = torch.tensor(1.0)
    law = pd.GroupedNormalNormal(standard().expand(2), one, one, torch.tensor([0, 0, 1]))
    pyro.sample("y", law, obs=torch.tensor(Y))


@case(tm.from_pyro, -5.175, quick=True)
def event_with_a_scalar_support():
    pyro.sample("y", OnTheLine(standard(), [3]), obs=torch.tensor(Y))


@case(tm.from_pyro, -1.516)
def no_support():
    pyro.sample("y", Normal(standard()), obs=torch.tensor(1.0))


@case(in_pymc, -16.397)
def autoregression_without_its_constant():
    ring = sum(np.roll(np.eye(12), step, 1) for step in (-2, -1, 1, 2))
    x = pm.CAR("x", np.zeros(12), ring, 0.8, 2)
    pm.Normal("y", x, 0.3, observed=np.sin(np.arange(12)))


def normal_draws(mean, scale=1, rng=None, size=None):
    return rng.normal(mean, scale, size)


@case(in_pymc, -1.635)
def own_density_without_its_constant():
    x = pm.CustomDist(
        "x", pm.Normal("m"), logp=lambda x, m: -((x - m) ** 2) / 2, random=normal_draws
    )
    pm.Normal("y", x, observed=1.0)


@case(in_pymc, -1.597, quick=True)
def own_density_without_a_sampler():
    pm.Normal("y", pm.CustomDist("x", logp=lambda x: -abs(x) - math.log(2)), observed=1.0)


@case(in_pymc, -1.125)
def censored():
    pm.Normal("y", pm.Censored("x", pm.Normal.dist(pm.Normal("m")), lower=0), observed=0.2)


def shifted(law, by):
    return pd.TransformedDistribution(law, [transforms.AffineTransform(by, 1.0)])


@case(tm.from_pyro, -1.647)
def shifted_fold():
    x = pyro.sample("x", shifted(pd.FoldedDistribution(pd.Normal(0.0, 1.0)), standard()))
    seen(pd.Normal(x, 0.5), -0.5)


@case(tm.from_pyro, -4.282, quick=True)
def shifted_exponential():
    seen(shifted(pd.Exponential(1.0), standard()), [0.5, 1.2, 2])


@case(tm.from_pyro, -3.035)
def masked_pareto():
    law = pd.Pareto(pyro.sample("b", pd.Uniform(0.5, 4.0)), 2.0).expand([3])
    seen(law.mask(torch.tensor([True, True, False])), [1.5, 2.2, 9])


@case(tm.from_pyro, -5.206)
def family_that_depends_on_a_branch():
    family = pd.Normal if pyro.sample("k", pd.Bernoulli(0.5)) else pd.Laplace
    seen(pd.Normal(pyro.sample("x", family(0.0, 1.0)), 0.5), 4)


@case(tm.from_pyro, -2.124, quick=True)
def delta_with_a_density():
    x = standard()
    seen(pd.Normal(pyro.sample("same", pd.Delta(x, -1.5 * x**2)), 1.0), 1)


@case(tm.from_numpyro, -2.124)
def delta_with_a_density_in_numpyro():
    x = numpyro.sample("x", nd.Normal())
    numpyro.sample("y", nd.Normal(numpyro.sample("same", nd.Delta(x, -1.5 * x**2))), obs=1.0)


@case(tm.from_pyro, -2.720)
def observed_delta():
    k = pyro.sample("k", pd.Bernoulli(0.3))
    pyro.sample("known", pd.Delta(k), obs=torch.tensor(1.0))
    seen(pd.Normal(standard() + k, 1.0), 0)


@case(in_pymc, -1.372)
def sum_of_booleans():
    total = pt.add(pm.Normal("a") > 0, pm.Normal("b") > 0, pm.Normal("c", 0, 0.3))
    pm.Normal("y", total, 0.4, observed=2.0)


@case(in_pymc, -1.516, quick=True)
def names_like_dtypes():
    parts = [pm.Normal(name, 0, 0.5) for name in ("1|g", "poly(x, 2)", "half", "short")]
    pm.Normal("y", sum(parts), observed=1.0)


@case(in_pymc, -6.251)
def gaps_in_vectors():
    data = np.array([[0.3, 1.1], [np.nan, 2], [-0.4, np.nan]])
    pm.MvNormal("y", pm.Normal("m") * np.ones(2), 0.5 + np.eye(2) / 2, observed=data)


@case(in_pymc, -4.128)
def gap_in_a_walk():
    data = np.array([0.2, 1, np.nan, 2.9])
    pm.GaussianRandomWalk("y", pm.Normal("m"), 1, init_dist=pm.Normal.dist(), observed=data)


@case(in_pymc, -2.383)
def gap_in_lifetimes():
    pm.Weibull("y", 2, pm.Gamma("b", 3, 2), observed=np.array([0.8, np.nan, 1.9]))


@case(tm.from_numpyro, -4.097)
def imputation():
    m = numpyro.sample("m", nd.Normal())
    gap = numpyro.sample("gap", nd.Normal(m).mask(False))
    numpyro.sample("y", nd.Normal(m), obs=jnp.array([0.3, gap, 2.4]))


@case(tm.from_pyro, -4.097)
def imputation_in_pyro():
    m = standard()
    gap = pyro.sample("gap", pd.Normal(m, 1.0).mask(False))
    data = torch.stack([0 * gap + 0.3, gap, 0 * gap + 2.4])
    pyro.sample("y", pd.Normal(m, 1.0).expand([3]).to_event(), obs=data)


@case(tm.from_pyro, -4.097)
def masked_by_nan():
    seen(pd.NanMaskedNormal(standard(), 1.0), GAPPED)


@case(tm.from_numpyro, -4.333)
def scan_from_float32():
    m = numpyro.sample("m", nd.Normal())

    def step(x, y):
        numpyro.sample("y", nd.Normal(x + m), obs=y)
        return x + m, None

    scan(step, np.float32(0), np.array([0.5, 1.4, 2]))


@pytest.mark.parametrize(("translate", "model", "log_z"), CASES.values())
def test_the_evidence_is_that_of_the_model_as_written(translate, model, log_z):
    result = tm.evidence(translate(model), tolerance=0.02, seed=0)
    assert_right(result, log_z, 0.02)
    assert result.reliable


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variable", "words"),
    [
        (lambda: pm.CustomDist("x", logp=lambda x: 0 * x), "'x' is improper"),
        (lambda: pm.CustomDist("x", logp=lambda x: -pt.log1p(abs(x))), "'x' is improper"),
        (lambda: pm.HurdleGamma("x", 0.6, 2, 1), "'x' puts mass on single values"),
        (
            lambda: pm.CustomDist(
                "x",
                pm.Normal("m"),
                logp=lambda x, m: -((x - m) ** 2) / 2,
                random=lambda m, rng, size: np.maximum(m, rng.normal(m, 1, size)),
            ),
            "'x' puts mass on single values",
        ),
        (
            lambda: pm.CustomDist(
                "x",
                0,
                pm.LogNormal("scale"),
                logp=lambda x, _, scale: -((x / scale) ** 2) / 2,
                random=normal_draws,
            ),
            "gives 'scale' another law",
        ),
    ],
)
def test_priors_that_no_constant_can_mend_are_refused(variable, words):
    with pytest.raises(ValueError, match=words):
        tm.evidence(in_pymc(lambda: pm.Normal("y", variable(), observed=1.0)), tolerance=0.05)


@pytest.mark.slow
def test_a_fault_in_running_a_graph_costs_only_time(monkeypatch):
    monkeypatch.setitem(graphs._ELEMENTWISE, "Softplus", np.exp)
    model = in_pymc(lambda: pm.Normal("y", pt.softplus(pm.Normal("m")), observed=1.0))
    m = np.linspace(-8, 8, 801)
    exact = np.trapezoid(stats.norm.pdf(m) * stats.norm.pdf(1 - np.logaddexp(0, m)), m)
    assert_right(tm.evidence(model, seed=0), math.log(exact), 0.01)


@pytest.mark.slow
def test_a_misreading_that_only_the_posterior_meets_is_refused():
    def model():
        m = standard()
        x = pyro.sample("x", (OnTheLine(m) if m > 4 else pd.Normal(m, 1.0)))
        seen(pd.Normal(m + 0 * x, 0.2), 5)

    with pytest.raises(MisreadError, match="density of 'x'"):
        tm.evidence(tm.from_pyro(model), tolerance=0.1, seed=0)


def test_param_sites_are_named():
    def model():
        seen(pd.Normal(standard() + pyro.param("offset", torch.tensor(0.0)), 1.0), 1)

    assert warns_of(tm.evidence(tm.from_pyro(model), seed=0), "'offset'")


@pytest.mark.slow
def test_a_scan_in_the_users_model_stays_as_it_was():
    with pm.Model() as model:
        path = pytensor.scan(
            lambda x, m: 0.5 * x + m, None, pt.zeros(()), pm.Normal("m"), 3, return_updates=False
        )
        pm.Normal("y", path, observed=Y)
    before = pytensor.dprint(model.basic_RVs, file="str", print_type=True)
    weights = np.array([1, 1.5, 1.75])
    exact = stats.multivariate_normal.logpdf(Y, cov=np.outer(weights, weights) + np.eye(3))
    assert_right(tm.evidence(tm.from_pymc(model), seed=0), exact, 0.01)
    assert pytensor.dprint(model.basic_RVs, file="str", print_type=True) == before
    assert model.compile_dlogp()({"m": 0.0}) == pytest.approx(weights @ Y)


def test_a_joint_prior_of_bilby_in_any_order(tmp_path):
    joint = bilby.prior.MultivariateGaussianDist(["a", "b"], mus=[0, 3], sigmas=[1, 0.5])
    priors = {name: bilby.prior.MultivariateGaussian(joint, name) for name in "ba"}
    likelihood = bilby.likelihood.GaussianLikelihood(
        np.zeros(1), np.zeros(1), lambda x, a, b: x + a, 1
    )
    options = {"sampler": "torchmis", "seed": 0, "save": False, "outdir": str(tmp_path)}
    found = bilby.run_sampler(likelihood, priors, **options)
    assert abs(found.log_evidence + 1.266) < 4 * found.log_evidence_err < 0.04


@pytest.mark.parametrize(
    ("library", "names"),
    [
        ("pyro", ["Gumbel"]),
        pytest.param("numpyro", ["Kumaraswamy", "HurdleProbs"], marks=pytest.mark.slow),
        pytest.param("numpyro", ["GaussianStateSpace"], marks=pytest.mark.slow),
        pytest.param(
            "pymc", ["Wald", "NegativeBinomial", "KroneckerNormal"], marks=pytest.mark.slow
        ),
    ],
)
def test_a_part_of_the_sweep_of_distributions(library, names):
    done = python(ROOT / "scripts" / "sweep_distributions.py", *names, "--libraries", library)
    assert done.returncode == 0, done.stdout
    assert done.stdout.count("| right |") >= 2 * len(names)
