"""`log_z`, against closed forms."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Bernoulli, Categorical, Independent, Normal

import torchmis as tm
from tests.annealing.test_transition import Walk
from tests.support import double
from torchmis.problems.discrete import BlockGibbs, BoltzmannMachine

ESTIMATORS = {
    "plain": lambda: None,
    "combined": tm.Combined,
    "walk": lambda: tm.ModifiedAIS(schedule=4, move=tm.RandomWalk(2, 0.5)),
    "smc": lambda: tm.AnnealedSMC(schedule=4, move=tm.MALA(1), resample_below=1.0),
    "standard": lambda: tm.StandardAIS(schedule=2, move=tm.CollapsedGibbs(1)),
    "own": lambda: tm.ModifiedAIS(schedule=4, move=Walk()),
    "langevin": lambda: tm.ModifiedAIS(schedule=tm.LearnedSchedule(4), move=tm.Langevin(True)),
}


def assert_mean(samples, expected, at_most):
    samples = torch.stack(samples)
    error = samples.std(0) / len(samples) ** 0.5
    assert error.max() < at_most
    assert ((samples.mean(0) - expected).abs() <= 4 * error).all()


@pytest.mark.parametrize("learns_too", [False, True])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_gradient_of_a_gamma_integral(name, learns_too):
    """∫ x^(a − 1) e^(−bx) dx = Γ(a) / bᵃ, on a bounded support."""
    shape, estimator = double([3.0, 2.0]).requires_grad_(), ESTIMATORS[name]()
    pool = tm.LearnableMixture(double([1, 2]), 2.0).requires_grad_(learns_too)

    def log_target(x):
        return ((shape[0] - 1) * x.abs().log() - shape[1] * x).where(x > 0, -math.inf)

    exact = shape[0].lgamma() - shape[0] * shape[1].log()
    found = [tm.log_z(log_target, pool, estimator, 4000, seed) for seed in range(16)]
    assert_mean([value.detach() for value in found], exact.detach(), 0.01)
    grads = [torch.autograd.grad(value, shape)[0] for value in found]
    assert_mean(grads, torch.autograd.grad(exact, shape)[0], 0.01)


@pytest.mark.parametrize("move", [lambda _: tm.DiscreteGibbs(1), BlockGibbs])
def test_a_start_that_shares_the_targets_parameters(move):
    model = BoltzmannMachine(6, 3, 0.8)
    every = torch.cartesian_prod(*[torch.arange(2.0)] * 6)
    (exact,) = torch.autograd.grad(model(every).logsumexp(0), model.visible_bias)

    def gradient(seed):
        start = Independent(Bernoulli(logits=model.visible_bias), 1)
        value = tm.log_z(model, start, tm.ModifiedAIS(schedule=4, move=move(model)), 2000, seed)
        return torch.autograd.grad(value, model.visible_bias)[0]

    assert_mean([gradient(seed) for seed in range(16)], exact, 0.006)


@pytest.mark.parametrize(
    "estimator",
    [
        None,
        pytest.param(
            tm.ModifiedAIS(schedule=3, move=tm.RandomWalk(2, 1.0)), marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("kind", ["normal", "bits", "logits"])
def test_the_proposal_gets_the_gradient_of_the_bound(kind, size, estimator):
    """Many rows of one problem give the mean, and a difference on the same draws its slope."""

    def mean_bound(shift, seed, rows=20_000):
        if kind == "bits":
            proposal = Independent(Bernoulli(logits=shift.expand(2)), 1)
        elif kind == "normal":
            proposal = Normal(shift, 1.5)
        else:
            labels = Categorical(logits=torch.stack([shift, 0 * shift]))
            proposal = tm.Mixture(labels, Normal(double([-1, 1]), 1.5))

        def log_target(x, _):
            return -(x - 1.5).square().view(len(x), -1).sum(1)

        return tm.log_z(log_target, proposal, estimator, size, seed, data=torch.zeros(rows)).mean()

    shift = double(0.0).requires_grad_()
    with torch.no_grad():
        slopes = [
            (mean_bound(shift + 0.1, s) - mean_bound(shift - 0.1, s)) / 0.2 for s in range(12)
        ]
    grads = [torch.autograd.grad(mean_bound(shift, s), shift)[0] for s in range(12, 24)]
    differences = [a - b for a, b in zip(slopes, grads, strict=True)]
    assert_mean(differences, 0, torch.stack(slopes).mean().abs() / 5)


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.log_scale = nn.Linear(2, 2).double(), nn.Parameter(double([0.3, 0.3]))

    def forward(self, rows):
        return Normal(self.layer(rows), self.log_scale.exp())


@pytest.mark.parametrize("name", ["plain", "smc", "langevin"])
@pytest.mark.parametrize("form", ["shared", "batched", "encoder"])
def test_a_value_and_a_gradient_for_each_row(form, name):
    torch.manual_seed(0)
    rows, noise = torch.randn(5, 2).double(), double(0.8).requires_grad_()
    encoder, estimator = Encoder(), ESTIMATORS[name]()
    forms = {"shared": Normal(torch.zeros(2).double(), 1.3), "batched": Normal(rows / 2, 1.0)}

    def log_joint(x, y):
        return (Normal(0, 1).log_prob(x) + Normal(x, noise).log_prob(y)).sum(1)

    exact = Normal(0, (1 + noise**2).sqrt()).log_prob(rows).sum(1)
    proposal = forms.get(form, encoder)
    found = [tm.log_z(log_joint, proposal, estimator, 2000, s, data=rows) for s in range(16)]
    assert_mean([values.detach() for values in found], exact.detach(), 0.03)
    grads = [torch.autograd.grad(values[3], noise, retain_graph=True)[0] for values in found]
    assert_mean(grads, torch.autograd.grad(exact[3], noise)[0], 0.03)
    found[0].sum().backward()
    assert (encoder.layer.weight.grad is not None) == (form == "encoder")


def test_rows_keep_their_container():
    data = {"y": torch.arange(3.0).numpy(), "width": [1.0, 2.0, 3.0]}

    def log_target(x, rows):
        return -(((x - rows["y"]) / rows["width"]) ** 2) / 2

    found = tm.log_z(log_target, Normal(1.0, 4.0), None, 100_000, 0, data=data)
    torch.testing.assert_close(found, (double([1, 2, 3]) * math.tau**0.5).log(), atol=0.02, rtol=0)


def test_an_optimiser_made_before_the_first_call_trains_langevin():
    estimator = tm.ModifiedAIS(schedule=4, move=tm.Langevin(True))
    arguments = (lambda x: -8 * (x - 1).square().sum(1), Normal(torch.zeros(4), 1.0), estimator)
    optimiser = torch.optim.Adam(estimator.parameters(), 0.02)
    before = tm.estimate(*arguments, 16, 200, seed=0).replicate_log_z.mean()
    for seed in range(60):
        optimiser.zero_grad()
        (-tm.log_z(*arguments, 16, seed)).backward()
        optimiser.step()
    assert tm.estimate(*arguments, 16, 200, seed=0).replicate_log_z.mean() > before + 1


def test_a_seed_fixes_it_and_leaves_the_global_stream_alone():
    arguments = (lambda x: -(x**2), Normal(0.0, 1.0), ESTIMATORS["smc"](), 10, 3)
    state, first = torch.get_rng_state(), tm.log_z(*arguments)
    assert torch.equal(state, torch.get_rng_state())
    with torch.inference_mode():
        assert tm.log_z(*arguments) == first
    assert (first.shape, first.dtype, first.requires_grad) == ((), torch.float64, False)


def test_bad_input_is_named():
    rows, each = torch.zeros(3), Normal(torch.zeros(3), 1.0)
    with pytest.raises(TypeError, match="must take two arguments"):
        tm.log_z(lambda x: x, each, data=rows)
    with pytest.raises(ValueError, match="each row has a proposal of its own"):
        tm.log_z(lambda x, y: x, each, tm.RaoBlackwell(), data=rows)
    with pytest.raises(ValueError, match="returned NaN"):
        tm.log_z(lambda x, y: x * math.nan, each, data=rows)
