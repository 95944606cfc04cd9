"""DataLoaders over the rows of one array, in whole batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from appca_torch.data.batches import BlockPlan, default_batch_rows
from appca_torch.model.kernels.threads import run_copy
from appca_torch.validation import check_integer


class RowBatch(NamedTuple):
    raw: Tensor
    slots: Tensor
    ends_pass: bool


class RowShare(Dataset[RowBatch]):
    """One process's rows. Indexed by step, it gives that step's batch."""

    def __init__(self, values: np.ndarray, plan: BlockPlan) -> None:
        self.values, self.plan = values, plan

    def __getitem__(self, step: int) -> RowBatch:
        slots = self.plan.slots(step)
        rows, raw = self.plan.rows(slots), np.empty((len(slots), self.values.shape[1]), self.values.dtype)
        run_copy(lambda span: self.values.take(rows[span], 0, raw[span], mode="clip"), len(rows))  # "raise" buffers
        return RowBatch(torch.from_numpy(raw), torch.from_numpy(slots), (step + 1) % self.plan.n_batches == 0)


@dataclass(frozen=True)
class _Steps:
    """A pass's worth of steps from wherever training stands, so a resumed run needs no loader state."""

    count: int
    first: Callable[[], int]

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        first = self.first()
        yield from range(first, first + self.count)


class RowsDataModule(LightningDataModule):
    """Deals the rows to the processes itself, so the Trainer needs `use_distributed_sampler=False`.

    Args:
        values: [N, D] raw rows, float32 or float64, perhaps memory-mapped.
        train, validation: [S, 2] starts and stops of stretches of rows; by default all rows train.
        scale_groups: channels with the same number share a scale; by default all do.
    """

    def __init__(
        self,
        values: np.ndarray,
        train: np.ndarray | None = None,
        validation: np.ndarray | None = None,
        *,
        batch_size: int | None = None,
        seed: int = 0,
        channels: list[str] | None = None,
        scale_groups: list[int] | None = None,
        preparation: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.values = np.ascontiguousarray(values)
        self.train = np.array([[0, len(values)]]) if train is None else train
        self.validation = np.zeros((0, 2), np.int64) if validation is None else validation
        default = default_batch_rows(int(np.diff(self.train).sum()), values.shape[1])
        self.batch_size = default if batch_size is None else batch_size
        check_integer("batch_size", self.batch_size, 1)
        self.seed, self.channels, self.scale_groups, self.preparation = (
            seed,
            channels,
            scale_groups,
            preparation,
        )

    def share(self, spans: np.ndarray, batch_size: int | None = None) -> RowShare:
        assert self.trainer is not None
        plan = BlockPlan(
            spans, batch_size or self.batch_size, self.seed, self.trainer.global_rank, self.trainer.world_size
        )
        return RowShare(self.values, plan)

    def train_dataloader(self) -> DataLoader[RowBatch]:
        trainer = self.trainer
        assert trainer is not None
        return _loader(self.share(self.train), lambda: trainer.global_step)

    def val_dataloader(self) -> DataLoader[RowBatch] | list[Any]:
        return _loader(self.share(self.validation), lambda: 0) if len(self.validation) else []


def _loader(share: RowShare, first_step: Callable[[], int]) -> DataLoader[RowBatch]:
    # With a generator of its own, the loader leaves torch's global random state alone.
    steps = _Steps(share.plan.n_batches, first_step)
    return DataLoader(share, batch_size=None, sampler=steps, collate_fn=_unchanged, generator=torch.Generator())


def _unchanged(batch: Any) -> Any:
    return batch
