"""A Lightning trainer for one process."""

import logging
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment

_QUIET: dict[str, Any] = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
}


def local_trainer(device: torch.device, **options: Any) -> pl.Trainer:
    """It prints and writes nothing, unless the `options` of `Trainer` ask for that."""
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    return pl.Trainer(
        accelerator=device.type,
        devices=[device.index] if device.index else 1,
        # Looking for a cluster imports mpi4py, which raises where there is no MPI library.
        plugins=[LightningEnvironment()],
        enable_model_summary=False,
        **_QUIET | options,
    )
