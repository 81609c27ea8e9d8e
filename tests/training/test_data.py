"""One sampler for the rows of a `DataLoader`, and a target that is trained with it."""

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.distributions import Normal
from torch.utils.data import DataLoader, TensorDataset

import torchmis as tm
from tests.support import double, torchrun
from tests.training.test_log_z import Encoder
from tests.training.test_module import QUIET

NOISE = 0.3


class Model(nn.Module):
    def __init__(self, mean=0.0):
        super().__init__()
        self.mean = nn.Parameter(double([mean, mean]))

    def forward(self, x, y):
        return (Normal(self.mean, 1).log_prob(x) + Normal(x, NOISE).log_prob(y)).sum(1)

    def log_z(self, y):
        return Normal(self.mean, (1 + NOISE**2) ** 0.5).log_prob(y).sum(1).detach()


def trainer(steps, **options):
    return pl.Trainer(max_steps=steps, logger=False, enable_checkpointing=False, **QUIET, **options)


@pytest.fixture
def rows():
    torch.manual_seed(0)
    return torch.randn(256, 2).double()


@pytest.mark.parametrize(
    ("with_encoder", "objective"), [(True, None), (False, None), (False, "log_weights")]
)
def test_one_sampler_serves_rows_that_it_has_not_seen(with_encoder, objective, rows):
    model, fresh = Model(), torch.randn(400, 2).double()
    proposal = Encoder() if with_encoder else Normal(torch.zeros(2).double(), 1)
    estimator = tm.ModifiedAIS(schedule=tm.LearnedSchedule(4), move=tm.Langevin(drift=True))

    @torch.no_grad()
    def squared_error():
        found = tm.log_z(model, proposal, estimator, 8, seed=0, data=fresh)
        return (found - model.log_z(fresh)).square().mean()

    before = squared_error()
    module = tm.EstimationModule(model, proposal, estimator, 8, objective=objective, seed=0)
    trainer(75).fit(module, DataLoader(rows, 32, shuffle=True))
    assert squared_error() < before / 4
    assert not model.mean.any()


def test_the_target_is_trained_when_asked(rows, tmp_path):
    model, rows = Model(), rows + 2
    estimator = tm.ModifiedAIS(schedule=3, move=tm.Langevin())
    module = tm.EstimationModule(model, Encoder(), estimator, 16, seed=0, train_target=True)
    (fitted := trainer(200)).fit(module, DataLoader(rows, 64), DataLoader(rows, 128))
    torch.testing.assert_close(model.mean.data, rows.mean(0), atol=0.1, rtol=0)

    (figures,) = fitted.validate(module, DataLoader(rows, 128), verbose=False)
    assert figures["val/mean_log_z"] == pytest.approx(float(model.log_z(rows).mean()), abs=0.1)
    fitted.save_checkpoint(tmp_path / "fit.ckpt")
    loaded = tm.EstimationModule.load_from_checkpoint(
        tmp_path / "fit.ckpt",
        log_target=(other := Model()),
        proposal=Encoder(),
        estimator=tm.ModifiedAIS(schedule=3, move=tm.Langevin()),
        train_target=True,
    )
    torch.testing.assert_close(loaded.state_dict(), module.state_dict())
    assert other.mean.all()


def test_a_batch_of_several_tensors_comes_as_a_tuple(rows):
    def log_target(x, batch):
        y, widths = batch
        return Normal(x, widths).log_prob(y).sum(1)

    pool = tm.LearnableMixture(torch.full((1, 2), 3.0).double(), 1.0)
    loader = DataLoader(TensorDataset(rows / 10, torch.ones_like(rows)), 32)
    trainer(75).fit(tm.EstimationModule(log_target, pool, None, 16, seed=0), loader)
    assert pool.means.abs().max() < 0.5


def test_a_loader_and_a_target_must_suit_each_other(rows):
    pool = tm.LearnableMixture(torch.zeros(1, 2).double(), 1.0)
    with pytest.raises(TypeError, match="must take two arguments"):
        trainer(1).fit(tm.EstimationModule(lambda x: -x.square().sum(1), pool), DataLoader(rows))
    with pytest.raises(TypeError, match="pass a DataLoader"):
        trainer(1).fit(tm.EstimationModule(Model(), pool))
    with pytest.raises(TypeError, match="train_target needs"):
        tm.EstimationModule(lambda x: -x.square().sum(1), pool, train_target=True)


def test_validate_returns_its_figures_without_a_logger():
    module = tm.EstimationModule(lambda x: -(x**2) / 2, tm.LearnableMixture([0.0], 1.0), seed=0)
    (figures,) = trainer(1).validate(module, verbose=False)
    assert figures["val/log_z"] == pytest.approx(0.9189, abs=1e-3)


JOB = """
import os, torch, pytorch_lightning as pl, torchmis as tm
from torch.utils.data import DataLoader

torch.manual_seed(0)
pool = tm.LearnableMixture([3.0], 1.0)
estimator = tm.ModifiedAIS(schedule=3, move=tm.Langevin(drift=True))
module = tm.EstimationModule(lambda x, y: -((x - y) ** 2), pool, estimator, 8, seed=0)
options = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
trainer = pl.Trainer(max_steps=30, accelerator="cpu", devices=2, strategy="ddp", **options)
trainer.fit(module, DataLoader(torch.randn(64), 16))
torch.save(module.state_dict(), f"{os.environ['RANK']}.pt")
"""


@pytest.mark.slow
def test_two_processes_share_the_rows_and_agree(tmp_path):
    (tmp_path / "job.py").write_text(JOB)
    finished = torchrun("job.py", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second)
    assert first["proposal.means"].abs() < 2
