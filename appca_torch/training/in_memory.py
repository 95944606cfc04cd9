"""The training loop on an array, with no output and no files."""

import numpy as np
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from appca_torch.data.batches import large_batch_rows
from appca_torch.training.datamodule import RowsDataModule
from appca_torch.training.module import APPCA
from appca_torch.training.quiet import quiet_lightning


def silent_trainer(max_steps: int = -1) -> Trainer:
    return Trainer(
        accelerator="cpu",
        devices=1,
        plugins=[LightningEnvironment()],  # not the cluster's: this fit belongs to one process
        max_epochs=-1,
        max_steps=max_steps,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )


def fit_array(
    module: APPCA,
    values: np.ndarray,
    channels: list[str] | None = None,
    batch_size: int | None = None,
    max_steps: int = -1,
) -> None:
    batch_size = large_batch_rows(values.shape[1]) if batch_size is None else batch_size
    data = RowsDataModule(values, batch_size=batch_size, seed=module.hparams["seed"], channels=channels)
    with quiet_lightning():
        silent_trainer(max_steps).fit(module, datamodule=data)
