"""Files of earlier format versions must open in every later release. Never rewrite them."""

import contextlib
import json
import math
import shutil
from functools import partial

import pytest
import pytorch_lightning as pl
import torch

import torchmis as tm
from tests.stored_runs import RUNS, two_peaks
from tests.support import ROOT, assert_identical, assert_right
from torchmis.cli import main
from torchmis.ops.shapes import first_entry
from torchmis.problems import bayesian, running_example

FIXTURES = ROOT / "tests" / "fixtures"
FINISHED = json.loads((FIXTURES / "finished_v3.json").read_text())


def stored(name, folder):
    return shutil.copy(FIXTURES / name, folder)


def counted(function, sizes):
    return lambda x, *rows: sizes.append(len(first_entry(x))) or function(x, *rows)


def test_result():
    result = tm.Result.load(FIXTURES / "result_v1.pt")
    expected = json.loads((FIXTURES / "result_v1.json").read_text())
    assert result.scalars() | {"format_version": 1} == expected
    assert result.resample(2).shape == (2,)
    assert result.trace["temperature"].tolist() == [0.5, 1]


def test_result_of_version_2():
    result = tm.Result.load(FIXTURES / "result_v2.pt")
    assert result.log_z == -0.6025073051952962
    assert result.modes[0].location["a"] == pytest.approx(0.5, abs=1e-4)
    assert result.to_arviz(10).posterior["a"].shape == (1, 10)


def test_result_of_version_3():
    result = tm.Result.load(FIXTURES / "result_v3.pt")
    assert (result.log_z, result.dims, result.structure) == (-0.6025073051952962, {"a": []}, None)


def test_result_of_version_4():
    result, expected = tm.Result.load(FIXTURES / "result_v4.pt"), FINISHED["evidence"]
    assert {name: getattr(result, name) for name in expected} == expected
    assert [round(mode.location.item()) for mode in result.modes] == [1, -1]
    torch.testing.assert_close(result.log_likelihoods, two_peaks(result.samples))


def test_set_of_results():
    results = tm.Results.load(FIXTURES / "results_v1.pt")
    assert results.log_z.tolist() == FINISHED["each"]["log_z"]
    assert results[5].resample(3).shape == (3,)


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_checkpoint_of_version_3_gives_its_result(name, tmp_path):
    path = stored(f"{name}_finished_v3.pt", tmp_path)
    result = RUNS[name][0](lambda function: function, checkpoint=path)
    for field, value in FINISHED[name].items():
        if (name, field) == ("partition", "num_calls"):  # it stored no checks, so today's run
            continue
        found = torch.as_tensor(getattr(result, field), dtype=torch.float64).tolist()
        assert found == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize("name", ["estimate", "evidence", "partition", "each"])
def test_a_stopped_checkpoint_of_version_3_is_finished_with_its_work(name, tmp_path):
    (run, log_z), sizes = RUNS[name], []
    path = stored(f"{name}_stopped_v3.pt", tmp_path)
    witnesses = len(torch.load(path)["witness"][1])
    result = run(partial(counted, sizes=sizes), checkpoint=path)
    assert torch.as_tensor(abs(result.log_z - log_z) < 4 * result.std_error).all()
    assert sum(sizes) - witnesses < result.num_calls


def test_config_and_learned_parameters(tmp_path):
    arguments = ["--config", FIXTURES / "config_v1.yaml", "--learned", FIXTURES / "learned_v1.pt"]
    assert main(["estimate", *map(str, arguments), "--replicates=200", f"--out={tmp_path}"]) == 0
    assert_right(tm.Result.load(tmp_path / "result.pt"), 0, 0.02)


def test_estimate_checkpoint(tmp_path):
    """It holds two of four blocks."""
    path, sizes = stored("estimate_checkpoint_v1.pt", tmp_path), []
    target = counted(running_example.log_target, sizes)
    result = tm.estimate(target, running_example.proposal(30), None, 20, 8, checkpoint=path)
    assert sum(sizes) == 8 + 80
    before = torch.load(FIXTURES / "estimate_checkpoint_v1.pt")["progress"]["estimate"]["log_z"]
    assert torch.equal(result.replicate_log_z[:4], before)


def test_evidence_checkpoint(tmp_path):
    """It holds the first stage of the pilot."""
    (log_likelihood, prior, log_z), sizes = bayesian.gaussian(1), []
    path = stored("evidence_checkpoint_v1.pt", tmp_path)
    result = tm.evidence(counted(log_likelihood, sizes), prior, 0.05, 1500, checkpoint=path)
    assert_right(result, log_z, 0.05)
    assert sum(sizes) < result.num_calls


def ridge(x):
    return bayesian.normal_log_density(x.sum(1), 0.7, -5)


STAGES = {
    "tempering": bayesian.gaussian(1, 0.02),
    "estimating": bayesian.gaussian(1, 0.02),
    "fitted": (ridge, torch.distributions.Uniform(torch.zeros(2).double(), 1), math.log(0.7)),
    "moving": bayesian.gaussian(81, 3.0),
}


@pytest.mark.parametrize("stage", STAGES)
def test_evidence_checkpoints_keep_their_fit_and_their_calls(stage, tmp_path):
    (log_likelihood, prior, log_z), sizes = STAGES[stage], []
    path = stored(f"evidence_{stage}_v1.pt", tmp_path)
    before = torch.load(path)["progress"]
    result = tm.evidence(counted(log_likelihood, sizes), prior, 0.05, checkpoint=path)
    assert_right(result, log_z, 0.05)
    assert result.reliable
    witnesses, earlier_calls = 8, sum(state["usage"][0] for state in before.values())
    assert result.num_calls == earlier_calls + sum(sizes) - witnesses
    assert len(torch.load(path)["lasting"]["start"]["mixtures"]) == 2  # that fit, and the new one


BOX = torch.distributions.Uniform(torch.tensor([-3.0]).double(), 3)
TWO_PEAKS_LOG_Z = math.log(0.15 * math.sqrt(2 * math.pi) / 6)


@pytest.mark.parametrize(
    ("version", "log_z", "std_error", "calls", "shares"),
    [
        (1, -2.7646836807141315, 0.0030851348179166205, 18_683, []),
        (2, -2.7714853666208175, 0.006615542071631304, 5681, [0.6695887258, 0.3304112742]),
    ],
)
def test_a_finished_checkpoint_gives_its_result(version, log_z, std_error, calls, shares, tmp_path):
    """They were written by the commits 753d4dd and 36ac325."""
    path, sizes = stored(f"evidence_finished_v{version}.pt", tmp_path), []
    witnesses = len(torch.load(path)["witness"][1])
    result = tm.evidence(counted(two_peaks, sizes), BOX, 0.05, checkpoint=path)
    assert (result.log_z, result.std_error) == pytest.approx((log_z, std_error), rel=1e-12)
    assert (result.num_calls, sum(sizes), result.reliable) == (calls, witnesses, True)
    assert [mode.share for mode in result.modes] == pytest.approx(shares)
    assert result.expectation(lambda x: x[:, 0].abs()).item() == pytest.approx(1, abs=0.02)

    finer = tm.evidence(two_peaks, BOX, 0.002, checkpoint=path)
    assert_right(finer, TWO_PEAKS_LOG_Z, 0.002)
    assert finer.num_calls > calls
    assert tm.evidence(two_peaks, BOX, 0.002, checkpoint=path).log_z == finer.log_z


def test_an_unfinished_checkpoint_of_version_2_is_a_warm_start(tmp_path):
    """It was written by the commit 36ac325, which was stopped during the checks."""
    path, sizes = stored("evidence_estimating_v2.pt", tmp_path), []
    before = torch.load(path)
    result = tm.evidence(counted(two_peaks, sizes), BOX, 0.05, checkpoint=path)
    assert_right(result, TWO_PEAKS_LOG_Z, 0.05)
    assert (result.reliable, len(result.modes)) == (True, 2)
    fresh = sum(sizes) - len(before["witness"][1])
    assert fresh < tm.evidence(two_peaks, BOX, 0.05, seed=0).num_calls / 2
    steps = list(before["progress"].values())
    assert result.num_calls == steps[-2]["usage"][0] + steps[-1]["usage"][0] + fresh


@pytest.mark.parametrize("name", ["evidence", "hierarchy", "draws"])
@pytest.mark.parametrize("share", [0.8, 1.0])
def test_a_later_release_takes_the_result_or_the_work_so_far(name, share, tmp_path):
    (run, log_z), sizes, path = RUNS[name], [], tmp_path / "run.pt"
    whole = run(lambda function: function)

    def stopping(function):
        def stops(x):
            if sum(sizes) + len(first_entry(x)) > share * whole.num_calls:
                raise KeyboardInterrupt
            return counted(function, sizes)(x)

        return stops

    with contextlib.suppress(KeyboardInterrupt):
        run(stopping, checkpoint=path)
    content, sizes = torch.load(path), []
    content["settings"]["revision"], content["progress"] = "another", {"a step": "unreadable"}
    torch.save(content, path)
    result = run(partial(counted, sizes=sizes), checkpoint=path)
    fresh = sum(sizes) - len(content["witness"][1])
    assert abs(result.log_z - log_z) < 4 * result.std_error
    assert result.num_calls == content["lasting"]["spent"]["usage"][0] + fresh
    assert fresh < whole.num_calls
    if share == 1:
        assert_identical(result, whole)
        assert fresh == 0


def test_checkpoint_of_evidence_from_draws(tmp_path):
    draws, path = torch.linspace(-2.5, 2.5, 200).double()[:, None], stored("draws_v1.pt", tmp_path)
    result = tm.evidence_from_draws(
        lambda x: -(x[:, 0] ** 2) / 2, draws, None, 0.05, checkpoint=path
    )
    assert_right(result, math.log(2 * math.pi) / 2, 0.05)
    assert result.seed == 1


def test_lightning_checkpoint():
    pool = tm.LearnableMixture([-4.0, -3.0], 1.5)
    module = tm.EstimationModule(running_example.log_target, pool)
    trainer = pl.Trainer(max_steps=26, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(module, ckpt_path=FIXTURES / "training_v1.ckpt", weights_only=True)
    assert module.seed == 7
    assert pool.means.mean().item() == pytest.approx(0, abs=1.5)
