"""Files of earlier format versions must open in every later release. Never rewrite them."""

import json
import math
import shutil

import pytest
import pytorch_lightning as pl
import torch

import torchmis as tm
from tests.support import ROOT, assert_right
from torchmis.cli import main
from torchmis.problems import bayesian, running_example

FIXTURES = ROOT / "tests" / "fixtures"


def stored(name, folder):
    return shutil.copy(FIXTURES / name, folder)


def counted(function, sizes):
    return lambda x: sizes.append(len(x)) or function(x)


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
    after = torch.load(path)["progress"]
    assert set(after["an earlier version"]["progress"]) == set(before)
    exploration = after["draws from the prior"]["outcome"][1]["fields"]
    assert len(exploration["guesses"]) == 1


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
