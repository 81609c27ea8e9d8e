import math
import multiprocessing
import signal

import bilby
import numpy as np
import pytest
from bilby.core import prior
from scipy import stats


class Bump(bilby.Likelihood):
    """Normalised in x and y, and a von Mises in the phase."""

    def log_likelihood(self, parameters):
        x, y, width = parameters["x"], parameters["y"], parameters["width"]
        phase = 4 * math.cos(parameters.get("phase", math.pi / 2))
        return (
            -((x - 1) ** 2 + (y - 0.5) ** 2) / (2 * width**2)
            - math.log(2 * math.pi * width**2)
            + phase
        )

    def noise_log_likelihood(self):
        return -7.0


def run(priors, folder, **options):
    options = {"tolerance": 0.02, "seed": 0, "save": False} | options
    return bilby.run_sampler(Bump(), priors, sampler="torchmis", outdir=str(folder), **options)


def box(**others):
    return {"x": prior.Uniform(-3, 4), "y": prior.Uniform(-3, 4), "width": 0.5} | others


def assert_right(result, log_z):
    assert result.meta_data["torchmis"]["reliable"]
    assert result.log_evidence_err <= 0.02
    assert abs(result.log_evidence - log_z) < 4 * result.log_evidence_err


def with_gap(parameters):
    return parameters | {"gap": parameters["x"] - parameters["y"]}


def test_fixed_periodic_and_constrained_priors(tmp_path):
    phase = prior.Uniform(0, 2 * math.pi, boundary="periodic")
    priors = prior.PriorDict(box(phase=phase, gap=prior.Constraint(0, 99)), None, with_gap)
    result = run(priors, tmp_path, save=True)
    assert_right(result, math.log(np.i0(4) * stats.norm.cdf(0.5**0.5) / 49 * 2))
    assert result.log_bayes_factor == pytest.approx(result.log_evidence + 7)
    assert any("renormalised" in text for text in result.meta_data["torchmis"]["warnings"])
    posterior = bilby.read_in_result(outdir=str(tmp_path), label="label").posterior
    assert (posterior.x > posterior.y).all()
    assert (posterior.width == 0.5).all()
    assert posterior.log_likelihood[0] == pytest.approx(
        Bump().log_likelihood_ratio(posterior.iloc[0])
    )


def follows_x(reference, x):
    return {"mu": x, "sigma": 1.0}


@pytest.mark.slow
def test_conditional_and_joint_priors(tmp_path):
    covariance = np.array([[1.0, 1], [1, 2]])
    log_z = stats.multivariate_normal.logpdf([1, 0.5], cov=covariance + np.eye(2) / 4)
    y = prior.ConditionalGaussian(follows_x, mu=0, sigma=1)
    conditional = prior.ConditionalPriorDict({"y": y, "x": prior.Gaussian(0, 1), "width": 0.5})
    assert_right(run(conditional, tmp_path), log_z)
    both = prior.MultivariateGaussianDist(["x", "y"], mus=[0, 0], covs=covariance)
    joint = {name: prior.MultivariateGaussian(both, name) for name in "xy"}
    assert_right(run(joint | {"width": 0.5}, tmp_path), log_z)


@pytest.mark.slow
def test_pools_and_checkpoints_change_nothing(tmp_path):
    alone = run(box(), tmp_path, check_point=True)
    assert_right(alone, -math.log(49))
    assert run(box(), tmp_path).log_evidence == alone.log_evidence
    assert run(box(), tmp_path, seed=None, check_point=True).log_evidence == alone.log_evidence
    assert (
        run(box(), tmp_path, npool=2, save="hdf5", label="pool").log_evidence == alone.log_evidence
    )
    with multiprocessing.Pool(2) as pool:
        assert run(box(), tmp_path, pool=pool, check_point=False).log_evidence == alone.log_evidence


def test_a_signal_saves_the_work_and_asks_to_be_run_again(tmp_path, monkeypatch):
    calls, plain = [], Bump.log_likelihood

    def counted(self, parameters):
        calls.append(1)
        if len(calls) == 1500:
            signal.raise_signal(signal.SIGTERM)
        return plain(self, parameters)

    whole = run(box(), tmp_path, check_point=False)
    monkeypatch.setattr(Bump, "log_likelihood", counted)
    with pytest.raises(SystemExit, match="77"):
        run(box(), tmp_path, exit_code=77)
    assert run(box(), tmp_path, seed=None).log_evidence == whole.log_evidence
    assert len(calls) < whole.num_likelihood_evaluations + 1000


def test_an_improper_prior_is_refused(tmp_path):
    with pytest.raises(ValueError, match="'y' is improper"), np.errstate(all="ignore"):
        run(box(y=prior.Uniform(0, np.inf)), tmp_path)


def test_a_conversion_may_turn_a_fixed_parameter_back_into_a_number(tmp_path):
    """As those of gravitational waves do."""
    priors = {"width": 0.5} | box(gap=prior.Constraint(0, 99))
    result = run(prior.PriorDict(priors, None, lambda p: with_gap(p) | {"width": 0.5}), tmp_path)
    assert_right(result, math.log(stats.norm.cdf(0.5**0.5) / 49 * 2))


@pytest.mark.slow
def test_the_gravitational_wave_of_the_tutorial():
    pytest.importorskip("lalsimulation", reason="needs lalsuite, of the bench extra")
    from benchmarks.gravitational_wave import by_torchmis, injection

    likelihood, priors = injection()
    log_bayes_factor, _ = by_torchmis(likelihood, priors, seed=0)
    assert log_bayes_factor == pytest.approx(74.69, abs=0.2)  # by nautilus
    assert likelihood.calls < 15_000
