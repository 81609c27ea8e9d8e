import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, Uniform

import torchmis as tm
from tests.support import SKEWED_MEAN, assert_identical, double, skewed, small_pool, warns_of
from torchmis import plots
from torchmis.problems import running_example
from torchmis.results.pareto import pareto_shape


@pytest.fixture(scope="module")
def result():
    return tm.estimate(skewed, small_pool(), tm.AnnealedSMC(schedule=3), seed=0)


@pytest.mark.parametrize("shape", [-0.3, 0.3, 0.9])
def test_pareto_shape(shape):
    weights = np.sort(stats.genpareto(shape).rvs(400_000, random_state=0))[::-1]
    found = pareto_shape(torch.tensor(np.log(weights[:2000])), len(weights))
    assert abs(found - shape) < 4 * (1 + shape) / math.sqrt(1897)


def test_ess_is_the_mean_for_one_replicate():
    result = tm.estimate(lambda x: (x < 0.25).log(), Uniform(0.0, 1.0), seed=0, replicates=100)
    assert result.ess == pytest.approx(125, abs=4 * math.sqrt(500 * 3 / 16 / 100))


def test_expectations_and_resampling(result):
    moments = result.expectation(lambda x: {"powers": torch.stack([x, x**2], 1), "low": x < 0.2})
    torch.testing.assert_close(moments["powers"], double([2 / 7, 3 / 28]), atol=0.006, rtol=0)
    assert moments["low"].item() == pytest.approx(stats.beta(2, 5).cdf(0.2), abs=0.02)
    assert result.resample(20_000).mean().item() == pytest.approx(SKEWED_MEAN, abs=0.008)
    with pytest.raises(ValueError, match="fn must return shape"):
        result.expectation(lambda x: x.mean())


def test_capping_the_samples_leaves_expectations_unbiased():
    proposal = Normal(double(1), 2)
    result = tm.estimate(
        running_example.log_target, proposal, None, 100, 2000, 0, memory_budget=2**22
    )
    assert len(result.samples) < 12_000
    assert abs(result.expectation(lambda x: x**2) - 1) < 4 * math.sqrt(2 / len(result.samples))


@pytest.mark.parametrize(
    "estimator", [None, tm.AnnealedSMC(schedule=4), tm.StandardAIS(schedule=4)]
)
def test_one_replicate_has_a_cautious_error_bar(estimator):
    arguments = (running_example.log_target, running_example.proposal(300), estimator, 200)
    scatter = tm.estimate(*arguments, 64, seed=0).replicate_log_z.std()
    assert 0.9 * scatter < tm.estimate(*arguments, 1, seed=0).std_error < 10 * scatter


@pytest.mark.parametrize("sizes", [(1, 1), (100, 1), (100, 32)])
def test_a_perfect_proposal_has_no_false_zero(sizes):
    law = Normal(double(0), 1)
    assert 0 < tm.estimate(law.log_prob, law, None, *sizes).std_error <= 1


def test_no_draw_hits_the_target():
    result = tm.estimate(lambda x: (x > 2).log(), Uniform(0.0, 1.0), seed=0)
    assert result.log_z == -math.inf
    assert not result.reliable
    assert warns_of(result, "No draw hit the target")
    assert not any(math.isnan(value) for value in (result.std_error, result.ess, result.pareto_k))
    with pytest.raises(ValueError, match="no draw hit"):
        result.resample(1)


def test_float32_limits_are_reported():
    huge = tm.estimate(lambda x: -(x**2) / 2 + 1e7, Normal(0.0, 1.5), seed=0)
    coarse = tm.estimate(lambda x: -((x - 1e6) ** 2) * 5e5, Normal(1e6, 1e-3), seed=0)
    for result in (huge, coarse):
        assert not result.reliable
        assert warns_of(result, "float32")


def test_save_and_load(result, tmp_path):
    result.save(tmp_path / "new" / "result.pt")
    assert_identical(tm.Result.load(tmp_path / "new" / "result.pt"), result)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_loading_runs_no_code(tmp_path):
    trap = Trap(tmp_path / "sprung")
    (tmp_path / "plain").write_bytes(pickle.dumps(trap))
    torch.save({"format": "torchmis.result", "version": 1, "log_z": trap}, tmp_path / "zipped")
    for name in ("plain", "zipped"):
        with pytest.raises(ValueError, match="not a torchmis result"):
            tm.Result.load(tmp_path / name)
    assert not trap.path.exists()


def test_arviz(result, tmp_path):
    data = result.to_arviz()
    assert float(data.posterior["x"].mean()) == pytest.approx(SKEWED_MEAN, abs=0.015)
    assert data.posterior.attrs["log_z"] == result.log_z
    pytest.importorskip("h5netcdf", reason="ArviZ 1 no longer brings a writer of NetCDF")
    data.to_netcdf(str(tmp_path / "draws.nc"))


def test_plots_keep_names_as_text(result, tmp_path):
    named = tm.evidence(
        lambda p: -p["$a^"].square().sum(1), {"$a^": Normal(torch.zeros(2), 1)}, seed=0
    )
    figures = [plots.posterior(named), plots.diagnostics(result)]
    for figure in figures:
        figure.savefig(tmp_path / "figure.png")
    assert figures[0].axes[-1].get_xlabel() == "$a^[1]"
    assert len(figures[1].axes) == 4
