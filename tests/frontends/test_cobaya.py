"""`CobayaSampler`, through Cobaya's own `run`."""

import math

import numpy as np
import pytest
from scipy import stats

import torchmis as tm
from tests.support import assert_right, python, warns_of

cobaya = pytest.importorskip("cobaya")

YAML = """
likelihood:
  seen: "lambda a, b: stats.norm.logpdf(1, a + b, 0.5)"
params:
  a: {prior: {dist: norm, loc: 0, scale: 1}, latex: a}
  b: {prior: {dist: norm, loc: 0, scale: 1}}
  total: {derived: "lambda a, b: a + b"}
prior:
  ordered: "lambda a, b: 3.0 if a < b else -np.inf"
sampler:
  torchmis.CobayaSampler: {tolerance: 0.05, seed: 0, max_calls: 1e6}
output: chains/run
"""
LOG_Z = stats.norm.logpdf(1, 0, 1.5)


def test_a_yaml_file_gives_chains_that_getdist_reads_and_that_are_kept(tmp_path, monkeypatch):
    from getdist import loadMCSamples

    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.yaml").write_text(YAML)
    products = cobaya.run("run.yaml")[1].products()
    assert abs(products["logZ"] - LOG_Z) < 4 * products["logZstd"] <= 0.2
    assert warns_of(products["result"], "the external prior 'ordered'")
    table = products["sample"].data
    assert products["result"].log_likelihoods.numpy() == pytest.approx(-table["chi2"] / 2)
    chains = loadMCSamples("chains/run", no_cache=True)
    assert chains.sampler == "nested"
    assert chains.mean("total") == pytest.approx(2 / 2.25, abs=0.1)
    assert tm.Result.load("chains/run.torchmis.pt").log_z == products["logZ"]

    before = (tmp_path / "chains/run.1.txt").read_bytes()
    with pytest.raises(cobaya.LoggedError, match="Delete the previous output"):
        cobaya.run("run.yaml")
    assert (tmp_path / "chains/run.1.txt").read_bytes() == before
    assert cobaya.run("run.yaml", resume=True)[1].products()["logZ"] == products["logZ"]
    assert (tmp_path / "chains/run.1.txt").read_bytes() == before


def test_an_interrupted_run_resumes_and_hidden_errors_are_counted(tmp_path):
    calls, stops_at = [], [math.inf]

    def seen(a):
        calls.append(a)
        if len(calls) == stops_at[0]:
            raise KeyboardInterrupt
        return -((a - 1) ** 2) / 2 + 0 * math.sqrt(a + 4), {"squared": a**2}

    def run(**options):
        calls.clear()
        info = {
            "likelihood": {"seen": {"external": seen, "output_params": ["squared"]}},
            "params": {"a": {"prior": {"min": -5, "max": 5}}, "squared": None},
            "sampler": {"torchmis.CobayaSampler": {"seed": 1}},
        }
        return cobaya.run(info, **options)[1].products()

    whole, total = run(), len(calls)
    assert_right(whole["result"], math.log(math.sqrt(2 * math.pi) / 10), 0.01)
    assert warns_of(whole["result"], "stop_at_error")
    assert np.allclose(whole["sample"]["squared"], whole["sample"]["a"] ** 2)
    stops_at[0] = total // 2
    with pytest.raises(KeyboardInterrupt):
        run(output=str(tmp_path / "run"))
    stops_at[0] = math.inf
    assert run(output=str(tmp_path / "run"), resume=True)["logZ"] == whole["logZ"]
    assert len(calls) < total


@pytest.mark.slow
def test_the_command_line_finds_the_sampler(tmp_path):
    (tmp_path / "run.yaml").write_text(YAML)
    done = python("-m", "cobaya", "run", "run.yaml", cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "reliable: true" in (tmp_path / "chains/run.logZ").read_text()


@pytest.mark.slow
def test_the_supernovae_agree_with_the_plain_call(data_models):
    from benchmarks.models.in_numpy import supernovae

    problem, names = supernovae(), ["matter", "curvature", "now", "drift", "offset"]

    def seen(matter, curvature, now, drift, offset):
        return problem.log_likelihood(np.array([matter, curvature, now, drift, offset]))

    info = {
        "likelihood": {"supernovae": seen},
        "params": {name: {"prior": {"min": 0, "max": 1}} for name in names},
        "sampler": {"torchmis.CobayaSampler": {"seed": 0, "tolerance": 0.05}},
    }
    found = cobaya.run(info)[1].products()["result"]
    plain = tm.evidence(problem.log_likelihood, tm.UnitCube(lambda u: u, 5), 0.05, seed=1)
    assert_right(found, problem.log_z, 0.05)
    assert abs(found.log_z - plain.log_z) < 4 * math.hypot(found.std_error, plain.std_error)


def test_a_derived_array_is_kept_if_it_is_one_number_and_else_named():
    def sample(size):
        seen = {"external": lambda a: (-a * a, {"d": np.full(size, a)}), "output_params": ["d"]}
        info = {
            "likelihood": {"seen": seen},
            "params": {"a": {"prior": {"min": -3, "max": 3}}, "d": None},
            "sampler": {"torchmis.CobayaSampler": {"tolerance": 0.05, "seed": 0}},
        }
        return cobaya.run(info)[1].products()["sample"].data

    table = sample(1)
    assert table["d"].equals(table["a"])
    with pytest.raises(ValueError, match="'d' is an array"):
        sample(3)


def test_a_ref_leads_to_a_spike_that_no_search_would_find():
    def seen(a, b, c):
        spike = stats.norm.logpdf([a, b, c], [0.31, 0.77, 1.5], 1e-3).sum()
        return np.logaddexp(0, spike)

    params = {
        "a": {"prior": {"min": 0, "max": 1}, "ref": 0.311},
        "b": {"prior": {"min": 0, "max": 1}, "ref": {"dist": "norm", "loc": 0.77, "scale": 1e-3}},
        "c": {"prior": {"dist": "norm", "loc": 1, "scale": 0.5}, "ref": 1.5},
    }
    sampler = {"torchmis.CobayaSampler": {"seed": 0, "tolerance": 0.05}}
    info = {"likelihood": {"seen": seen}, "params": params, "sampler": sampler}
    result = cobaya.run(info)[1].products()["result"]
    assert_right(result, math.log1p(stats.norm.pdf(1.5, 1, 0.5)), 0.05)
