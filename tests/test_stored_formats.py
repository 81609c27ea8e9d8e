"""Files written at format version 1 must open in every later release. Never rewrite them."""

import json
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


def test_lightning_checkpoint():
    pool = tm.LearnableMixture([-4.0, -3.0], 1.5)
    module = tm.EstimationModule(running_example.log_target, pool)
    trainer = pl.Trainer(max_steps=26, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(module, ckpt_path=FIXTURES / "training_v1.ckpt", weights_only=True)
    assert module.seed == 7
    assert pool.means.mean().item() == pytest.approx(0, abs=1.5)
