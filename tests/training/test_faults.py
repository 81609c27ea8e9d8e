"""What training assumes of Lightning."""

import pytest
import pytorch_lightning as pl
import torch
from torch.distributions import Categorical, MultivariateNormal

import torchmis as tm
from torchmis.problems import running_example


class Target(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.centre = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return -((x - self.centre) ** 2) / 2


def trainer(steps, device="cpu", **options):
    options = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
    } | options
    return pl.Trainer(max_steps=steps, accelerator=torch.device(device).type, devices=1, **options)


def module(target=running_example.log_target, pool=None, **options):
    pool = pool or tm.LearnableMixture([-2.0, -1.0], 1.5)
    return tm.EstimationModule(
        target, pool, seed=0, validate_every=5, validation_replicates=16, **options
    )


def test_a_target_that_is_a_module_moves_but_is_neither_trained_nor_stored(device):
    target = Target()
    trained = module(target)
    trainer(10, device).fit(trained)
    assert target.centre == 0
    assert trained.proposal.means.mean() > -1.3
    assert not any("centre" in name for name in trained.state_dict())
    trained.to("meta")
    assert target.centre.is_meta


@pytest.mark.parametrize("repeats", [2, 3, 7])
def test_accumulating_keeps_whole_steps_and_the_times_of_validation(repeats):
    class Record(pl.Callback):
        def on_train_batch_end(self, trainer, *_):
            batches.append(trainer.global_step)

        def on_validation_end(self, trainer, _):
            validations.append(trainer.global_step)

    batches, validations = [], []
    trainer(10, accumulate_grad_batches=repeats, callbacks=[Record()], num_sanity_val_steps=0).fit(
        module()
    )
    assert (len(batches), validations) == (10 * repeats, [5, 10])


def test_a_loaded_checkpoint_holds_the_kept_parameters(tmp_path):
    """So high a rate makes the last parameters worse than the first."""
    trained = module(pool=tm.LearnableMixture([-0.5, 0.5], 1.2), lr=3)
    saver = pl.callbacks.ModelCheckpoint(tmp_path)
    trainer(5, enable_checkpointing=True, callbacks=[saver]).fit(trained)
    last = torch.load(saver.best_model_path)["state_dict"]["proposal.means"]
    loaded = tm.EstimationModule.load_from_checkpoint(
        saver.best_model_path,
        log_target=running_example.log_target,
        proposal=tm.LearnableMixture([9.0, 9.0], 1.2),
    )
    assert not torch.equal(last, trained.proposal.means)
    assert torch.equal(loaded.proposal.means, trained.proposal.means)


class Network(torch.nn.Module):
    """Under autocast its means would come out in half precision."""

    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.tensor([[-2.0, 1], [-1, 0]]))

    def forward(self):
        normals = MultivariateNormal(torch.eye(2) @ self.weights, scale_tril=2 * torch.eye(2))
        return tm.Mixture(Categorical(torch.ones(2)), normals)


@pytest.mark.filterwarnings("ignore:Precision bf16-mixed")
def test_mixed_precision_changes_nothing(tmp_path):
    found = []
    for precision in ("32-true", "bf16-mixed"):
        trained = module(lambda x: -x.square().sum(1) / 2, Network())
        trainer(6, precision=precision, logger=pl.loggers.TensorBoardLogger(tmp_path)).fit(trained)
        found.append(trained.proposal.weights)
    assert torch.equal(*found)


def test_half_precision_is_refused_by_name():
    trained = module()
    with pytest.raises(ValueError, match="precision='bf16-true'"):
        trainer(1, precision="bf16-true").fit(trained)
    assert trained.proposal.means.dtype == torch.float32
    with pytest.raises(TypeError, match="float32 or float64"):
        trained.proposal.bfloat16()()
