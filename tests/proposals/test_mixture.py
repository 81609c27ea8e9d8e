import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchmis as tm
from tests.support import assert_right, double
from torchmis.problems import running_example


def labels(size):
    return D.Categorical(torch.ones(size))


@pytest.mark.parametrize(("mean", "concentration"), [(0.5, 2), (0.2, 20), (0.3, math.inf)])
def test_label_law_matches_scipy(mean, concentration):
    law = tm.BetaBinomialLabels(12, mean, concentration)
    shapes = (concentration * mean, concentration * (1 - mean))
    exact = stats.binom(11, mean) if concentration == math.inf else stats.betabinom(11, *shapes)
    np.testing.assert_allclose(law.log_prob(torch.arange(12)), exact.logpmf(range(12)), rtol=1e-10)
    assert abs(law.sample((40_000,)).double().mean() - exact.mean()) < 4 * exact.std() / 200


def test_three_forms_have_one_density():
    means, alpha = double([-1, 0.5, 3]), D.Categorical(double([0.2, 0.3, 0.5]))
    x = torch.linspace(-30, 30, 41, dtype=torch.float64)
    expected = D.MixtureSameFamily(alpha, D.StudentT(4, means, 2)).log_prob(x)
    forms = [
        D.StudentT(4, means, 2),
        [D.StudentT(4, mean, 2) for mean in means],
        lambda index: D.StudentT(4, means[index], 2),
    ]
    for components in forms:
        torch.testing.assert_close(tm.Mixture(alpha, components).log_prob(x), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["scalar", "diagonal", "full", "general"])
@pytest.mark.parametrize(
    ("centres", "scale"), [([0, 0], 1), ([1e6, 1e6], 1e-3), ([-1e4, 1e4], 1e-2), ([0, 40], 1)]
)
def test_densities_match_a_double_loop(dtype, kind, centres, scale):
    means = (double(centres).repeat(3)[:, None] + scale * torch.randn(6, 2)).to(dtype)
    widths = scale * (1 + torch.rand(6, 2, dtype=dtype) if kind == "diagonal" else torch.ones(1))
    widths = widths.to(dtype).expand(6, 2)
    factors = (
        widths.diag_embed() + (kind in ("full", "general")) * scale * torch.eye(2).flip(0).tril()
    )
    components = {
        "scalar": lambda: D.Independent(D.Normal(means, widths[0, 0]), 1),
        "diagonal": lambda: D.Independent(D.Normal(means, widths), 1),
        "full": lambda: D.MultivariateNormal(means, scale_tril=factors[0]),
        "general": lambda: D.MultivariateNormal(means, scale_tril=factors),
    }[kind]()
    x = torch.cat([means + scale * far * torch.randn(6, 2) for far in (1, 30, 1000)]).to(dtype)
    expected = []
    for point in x.double().numpy():
        terms = []
        for mean, factor in zip(means.double().numpy(), factors.double().numpy(), strict=True):
            z = np.linalg.solve(factor, point - mean)
            terms.append(-z @ z / 2 - np.log(2 * np.pi * np.linalg.det(factor) * 6))
        expected.append(np.logaddexp.reduce(terms))
    tolerance = 2e-4 if dtype == torch.float32 else 1e-9
    found = tm.Mixture(labels(6), components).log_prob(x)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("shared", [True, False])
def test_tuned_path_has_first_and_second_derivatives(shared):
    def log_prob(x, means, scale):
        return tm.Mixture(labels(3), D.Independent(D.Normal(means, scale), 1)).log_prob(x)

    inputs = [torch.randn(4, 2), torch.randn(3, 2), 1 + torch.rand(() if shared else (3, 2))]
    inputs = [part.double().requires_grad_() for part in inputs]
    assert torch.autograd.gradcheck(log_prob, inputs)
    assert torch.autograd.gradgradcheck(log_prob, inputs)


def test_a_weight_of_zero_stays_zero():
    means, weights = torch.tensor([0.0, 8.0], requires_grad=True), torch.tensor([1.0, 0.0])
    pool = tm.Mixture(D.Categorical(weights.requires_grad_()), D.Normal(means, 1))
    value = pool.log_prob(torch.tensor(8.0))
    value.backward()
    assert value.item() == pytest.approx(-32.918939, abs=1e-4)
    assert means.grad.isfinite().all()
    assert weights.grad.isfinite().all()
    assert not pool.sample_labelled((10_000,))[1].any()


@pytest.mark.slow
def test_more_labels_than_torch_can_sample():
    size = 2**24 + 2
    weights = torch.cat([torch.full((size // 2,), 2.0), torch.ones(size // 2)])
    pool = tm.Mixture(D.Categorical(weights), D.Normal(torch.linspace(-5, 5, size), 2))
    upper = (pool.sample_labelled((90_000,))[1] >= size // 2).double().mean()
    assert abs(upper - 1 / 3) < 4 * math.sqrt(2 / 9 / 90_000)
    assert_right(tm.estimate(running_example.log_target, pool, seed=0), 0, 0.02)


def test_a_billion_lazy_components():
    pool = running_example.proposal(10**9)
    assert_right(tm.estimate(running_example.log_target, pool, seed=0), 0, 0.02)


def test_components_with_different_supports():
    pool = tm.Mixture(labels(2), [D.Uniform(0.0, 1.0), D.Uniform(1.0, 2.0)])
    result = tm.estimate(lambda x: -x, pool, seed=0)
    assert_right(result, -0.145413, 0.01)
    assert result.reliable
    assert pool.log_prob(torch.tensor(3.0)) == -math.inf


def test_mixed_families():
    pool = tm.Mixture(labels(3), [D.Gamma(2.0, 1.0), D.Normal(0.0, 2.0), D.Beta(2.0, 2.0)])
    assert_right(tm.estimate(lambda x: -x.abs(), pool, seed=0), math.log(2), 0.01)


def test_discrete_components():
    pool = tm.Mixture(labels(2), D.Poisson(torch.tensor([2.0, 6.0])))
    result = tm.estimate(lambda k: k * math.log(3) - (k + 1).lgamma(), pool, seed=0)
    assert_right(result, 3, 0.01)


def test_matrix_events():
    pool = tm.Mixture(labels(4), D.Independent(D.Normal(torch.randn(4, 2, 3) / 4, 1.2), 2))
    result = tm.estimate(lambda x: -x.square().sum((1, 2)) / 2, pool, seed=0)
    assert_right(result, 3 * math.log(2 * math.pi), 0.02)
    assert result.resample(5).shape == (5, 2, 3)


def test_torch_distributions_are_accepted():
    same = D.MixtureSameFamily(labels(2), D.Normal(torch.tensor([-1.0, 1.0]), 1.5))
    for proposal in (same, D.Normal(0.0, 2.0), D.Normal(torch.zeros(3), 1.5)):
        assert_right(tm.estimate(running_example.log_target, proposal, seed=0), 0, 0.02)


def test_correlation_factors_are_drawn_from_their_own_density():
    def log_determinant(factor):
        return 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1)

    law = D.LKJCholesky(3, double(1))
    result = tm.estimate(lambda x: law.log_prob(x) + log_determinant(x), law, seed=0)
    assert_right(result, math.log(3 / 8), 0.01)


def test_from_samples():
    pool = tm.Mixture.from_samples(torch.randn(3000, 3).numpy())
    assert_right(tm.estimate(running_example.log_target, pool, seed=0), 0, 0.01)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: tm.Mixture(labels(2), []), "components is empty"),
        (lambda: tm.Mixture(labels(2), D.Normal(torch.zeros(3), 1)), "K = 2, but components"),
        (lambda: tm.Mixture(labels(2), D.Normal(torch.zeros(2), 1), 3), "num_components"),
        (lambda: tm.Mixture(labels(2), D.Normal(torch.zeros(2, 4), 1)), "Independent"),
        (
            lambda: tm.Mixture(labels(2), D.Normal(torch.zeros(2, device="meta"), 1, False)),
            "device",
        ),
        (lambda: tm.Mixture(labels(2), [D.Normal(0.0, 1.0), D.Poisson(1.0)]), "discrete"),
        (lambda: tm.Mixture([0.5, 0.5], D.Normal(torch.zeros(2), 1)), "labels must"),
        (lambda: tm.BetaBinomialLabels(0, 0.5, 2), "num_components"),
        (lambda: tm.BetaBinomialLabels(5, 1.5, 2), "mean"),
        (lambda: tm.Mixture.from_samples(torch.ones(10, 2)), "draws must vary"),
        (lambda: tm.LearnableMixture(torch.zeros(3), 1, learn=("mean",)), "learn"),
    ],
)
def test_bad_pools_name_the_argument(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()
