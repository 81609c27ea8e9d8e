"""`torchmis tune`."""

import dataclasses
import sys
import time
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger

from torchmis.cli import folder, learned
from torchmis.cli.errors import ConfigError
from torchmis.cli.objects import build_estimation, resolve
from torchmis.cli.settings import Estimate, Tune
from torchmis.ops.checks import whole_number
from torchmis.ops.seeding import derive_seed
from torchmis.reporting.events import replicate_variance
from torchmis.results.result import Result
from torchmis.running.estimate import estimate
from torchmis.training.module import EstimationModule
from torchmis.training.trainer import local_trainer


def run_tune(settings: Tune, out: Path | None) -> None:
    """Train, compare the variance before and after, and leave a config for `estimate`."""
    if torch.distributed.is_initialized():
        raise ConfigError("tune runs in one process; for DDP, use EstimationModule with a Trainer")
    whole_number("max_steps", settings.max_steps)
    whole_number("test_replicates", settings.test_replicates, minimum=2)
    model = build_estimation(settings)
    named = settings.objective
    objective = resolve(named) if named and "." in named else named
    sizes = (settings.num_samples, settings.replicates)
    module = EstimationModule(
        *model, *sizes, objective, settings.lr, settings.seed, compile=settings.compile
    )
    settings = dataclasses.replace(settings, seed=module.seed)

    def test(name: str) -> Result:
        seed = derive_seed(module.seed, name)
        return estimate(
            *model, settings.num_samples, settings.test_replicates, seed, progress=False
        )

    before, path, start = test("before"), folder.create(out, "tune", settings), time.perf_counter()
    _trainer(settings, path).fit(module, ckpt_path=settings.ckpt_path, weights_only=True)
    seconds = time.perf_counter() - start
    after = test("after")

    learned.save(path / "learned.pt", *model[1:])
    shared = ("log_target", "proposal", "estimator", "num_samples", "device", "compile")
    onward = {name: getattr(settings, name) for name in shared}
    folder.write_config(
        path / "estimate.yaml", Estimate(**onward, learned=str(path.resolve() / "learned.pt"))
    )
    old, new = replicate_variance(before), replicate_variance(after)
    figures = {"variance_before": old, "variance_after": new, "training_seconds": seconds}
    folder.write_result(path, after.scalars() | {"seed": module.seed} | figures)
    print(f"Variance of log Z: {old:.4g} before, {new:.4g} after {seconds:.0f} s of training")
    print(f"{after}\nSaved in {path}")
    print(f"Use it with: torchmis estimate --config {path / 'estimate.yaml'}")


def _trainer(settings: Tune, path: Path) -> pl.Trainer:
    return local_trainer(
        torch.device(settings.device),
        max_steps=settings.max_steps,
        logger=TensorBoardLogger(path, name="", version=""),
        callbacks=[ModelCheckpoint(path / "checkpoints")],
        enable_progress_bar=sys.stdout.isatty() if settings.progress is None else settings.progress,
        enable_checkpointing=True,
    )
