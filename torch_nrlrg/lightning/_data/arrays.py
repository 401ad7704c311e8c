"""The data module for the caller's own arrays or data set."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pytorch_lightning
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler

from torch_nrlrg._head.metadata import Metadata
from torch_nrlrg._head.stray_values import warn_of_stray_readings
from torch_nrlrg._input.arrays import ArrayLike
from torch_nrlrg._input.labels.index import taken
from torch_nrlrg._input.numbers import non_negative
from torch_nrlrg.graph._adjacency.forms import GraphLike
from torch_nrlrg.head import NRLRGHead
from torch_nrlrg.lightning._batches import narrowed, of_nodes
from torch_nrlrg.lightning._data.labels import DataLabels, InputLabels, Orders, paired
from torch_nrlrg.lightning._data.network import Network
from torch_nrlrg.lightning._data.rows import Rows, already_collated, read_array, read_source
from torch_nrlrg.lightning._data.sampler import SharedBatches
from torch_nrlrg.lightning._data.scaler import Scaler


class ArrayDataModule(LightningDataModule, pytorch_lightning.LightningDataModule):  # type: ignore[misc]
    """Splits samples in time order into training, validation and test rows.

    Batches are ``(inputs, targets)`` in the caller's units; prediction runs on the test rows.
    Frames are aligned by their labels: with each other, with the graph, and with a trained model.
    It serves the trainers of both ``lightning`` and ``pytorch_lightning``.

    Args:
        inputs: [N, ..., F], oldest first: a tensor, array, frame or .npy file. Or, without
            ``targets``, a data set of (input, target) pairs or of PyG ``Data`` with ``y``.
        targets: [N, M] or [N, M, C]; NaN marks a gap.
        graph: The graph of all M nodes, for a head that has none and for ``GrowGraph``. A config
            can give a .npy file, or a mapping of a ``builder`` such as ``"knn_graph"`` and its
            arguments.
        split: The shares of the rows for training and validation. The rest are for testing.
        batch_size: Rows in a training step, over all processes together.
        standardize: Fit ``scaler`` to the last axis of the training inputs.
        num_nodes: Under a trainer, serve the targets of only this many nodes, the first. For a
            head with features per node, inputs [N, M, ...] and graphs are cut to them too.
        train_size: Keep only this many training rows, drawn at random.
        noise_std: Add Gaussian noise, once, to the training targets. The others stay clean.
        num_workers: Processes for each loader.
        seed: Draws the kept rows, the noise and the order of the batches.

    Attributes:
        scaler: An ``nn.Module`` that standardises inputs. ``LRGModule`` takes it over by itself.
        datasets: The ``"train"``, ``"val"`` and ``"test"`` rows.
        max_nodes: M.
    """

    _network: Network | None = None
    _labels, _orders = DataLabels(), Orders()
    _cuts_inputs = False  # the head has features per node

    def __init__(
        self,
        inputs: ArrayLike,
        targets: ArrayLike = None,
        graph: GraphLike = None,
        *,
        split: tuple[float, float] = (0.7, 0.15),
        batch_size: int = 256,
        standardize: bool = True,
        num_nodes: int | None = None,
        train_size: int | None = None,
        noise_std: float = 0.0,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(batch_size, int) or batch_size < 1:
            raise ValueError(f"batch_size must be an integer >= 1, got {batch_size!r}")
        self.batch_size, self.num_workers, self.seed = batch_size, num_workers, seed
        labels = DataLabels()
        if targets is not None:
            inputs, targets, labels = paired(inputs, targets)
            targets = read_array("targets", targets)
        fetch, count = read_source(inputs, targets)
        train, val, test = split_in_order(count, split)
        first = fetch([0])[1]
        if first.dim() not in (2, 3):
            raise ValueError(f"a target must have shape [M] or [M, C], got {list(first.shape[1:])}")
        if targets is not None:
            warn_of_stray_readings(targets, labels.rows, labels.nodes)
        self.max_nodes = first.shape[1]
        self.num_nodes = self.max_nodes if num_nodes is None else num_nodes
        if graph is not None:
            self._network = Network.read(graph, (count, self.max_nodes), labels.nodes)

        generator = torch.Generator().manual_seed(seed)
        rows, noise = list(train), None
        if train_size is not None:
            if not 1 <= train_size <= len(train):
                raise ValueError(f"train_size must be from 1 to {len(train)}, got {train_size}")
            rows = sorted(torch.randperm(len(train), generator=generator)[:train_size].tolist())
        if non_negative("noise_std", noise_std):
            noise = noise_std * torch.randn(len(rows), *first.shape[1:], generator=generator)
        self.datasets = {
            "train": Rows(fetch, rows, noise),
            "val": Rows(fetch, val),
            "test": Rows(fetch, test),
        }
        self._labels = replace(labels, rows=taken(labels.rows, np.array(rows)))
        self.scaler = Scaler()
        self.scaler.columns = labels.columns
        if standardize:
            starts = range(0, len(rows), batch_size)
            self.scaler.fit(fetch(rows[start : start + batch_size])[0] for start in starts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (graph := state.pop("_graph", None)) is not None:  # as the first release kept it
            state["_network"] = Network(*Metadata.of_graph(graph))
        vars(self).update(state)

    @property
    def num_nodes(self) -> int:
        """The nodes whose targets are served at present."""
        return self._num_nodes

    @num_nodes.setter
    def num_nodes(self, value: int) -> None:
        if not 1 <= value <= self.max_nodes:
            raise ValueError(f"num_nodes must be from 1 to {self.max_nodes}, got {value}")
        self._num_nodes = int(value)

    @property
    def graph(self) -> GraphLike:
        """The graph among the first ``num_nodes`` nodes: a PyG ``Data``, or a ``KrigingGraph``."""
        if self._network is None:
            return None
        return self._network.of_nodes(np.arange(self.num_nodes)).for_users()

    def tensors(self, split: Literal["train", "val", "test"]) -> tuple[Any, Tensor]:
        """All raw inputs of a split, and the targets of all M nodes, in data-set order."""
        if not self.datasets.get(split):
            raise ValueError(f"split must be 'train', 'val' or 'test' and have rows, got {split!r}")
        inputs, targets = self.datasets[split].batch(range(len(self.datasets[split])))
        return InputLabels(self._labels).attach(inputs), targets

    def train_dataloader(self) -> DataLoader:
        sampler = SharedBatches(self.datasets["train"], self.batch_size, *self._ranks(), self.seed)
        if self.trainer is not None:  # workers draw the order before Lightning sets the epoch
            # A checkpoint from an epoch's last batch still has that epoch as its current one.
            epochs: Any = self.trainer.fit_loop.epoch_progress.current
            sampler.set_epoch(epochs.started if self.trainer.is_last_batch else epochs.processed)
        return self._loader("train", sampler.share, sampler)

    def val_dataloader(self) -> DataLoader:
        return self._evaluation_loader("val")

    def test_dataloader(self) -> DataLoader:
        return self._evaluation_loader("test")

    def predict_dataloader(self) -> DataLoader:
        return self._loader("test", self.batch_size, None)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if (trainer := self.trainer) is None or trainer.lightning_module is None:
            return self._served_batch(*batch)
        # Lightning passes the module's example through this hook too.
        if batch is not trainer.lightning_module.example_input_array:
            batch = self._served_batch(*batch)
        return narrowed(batch, trainer.strategy.root_device)

    def state_dict(self) -> dict[str, Any]:
        return {"num_nodes": self.num_nodes}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.num_nodes = state_dict["num_nodes"]

    def _served_batch(self, inputs: Any, targets: Tensor) -> tuple[Any, Tensor]:
        """Cut here and not in the loaders, whose workers would not see the graph grow."""
        orders = self._orders
        if orders.columns is not None:
            inputs = inputs[..., orders.columns]
        if orders.channels is not None:
            targets = targets[..., orders.channels]
        if orders.nodes is None and self.num_nodes == self.max_nodes:
            return inputs, targets
        nodes = torch.from_numpy(self._served_nodes())
        if self._cuts_inputs:
            inputs = of_nodes(inputs, nodes, self.max_nodes)
        return inputs, targets[:, nodes]

    def _served_nodes(self) -> np.ndarray:
        order = self._orders.nodes
        return np.arange(self.num_nodes) if order is None else order[: self.num_nodes]

    def _served_network(self) -> Network | None:
        return self._network and self._network.of_nodes(self._served_nodes())

    def _serve(self, module: nn.Module, head: NRLRGHead) -> None:
        """From now on, give batches the form, the nodes and the order that this model expects."""
        if self.num_nodes < head.num_nodes <= self.max_nodes:  # the head has grown
            self.num_nodes = head.num_nodes
        scalers = [part for part in module.modules() if isinstance(part, Scaler)]
        self._labels.put_nodes_in_order(head)
        self._orders = self._labels.orders_for(head, scalers[0].columns if scalers else None)
        self._cuts_inputs = head.per_node

    def _give_labels(self, head: NRLRGHead) -> None:
        self._labels.give_to(head, self._served_nodes(), self._orders.channels)

    def _ranks(self) -> tuple[int, int]:
        """The number of processes, and the rank of this one."""
        trainer = self.trainer
        return (1, 0) if trainer is None else (trainer.world_size, trainer.global_rank)

    def _evaluation_loader(self, split: str) -> DataLoader:
        sampler: Any = DistributedSampler(self.datasets[split], *self._ranks(), shuffle=False)
        return self._loader(split, self.batch_size, sampler)

    def _loader(self, split: str, batch_size: int, sampler: Any) -> DataLoader:
        return DataLoader(
            self.datasets[split],
            batch_size=batch_size,
            sampler=sampler,
            num_workers=self.num_workers,
            collate_fn=already_collated,
        )


def split_in_order(count: int, shares: tuple[float, float]) -> tuple[range, range, range]:
    if len(shares) != 2 or not (shares[0] > 0 and shares[1] >= 0 and sum(shares) <= 1 + 1e-9):
        raise ValueError(
            "split must be the shares for training and validation, with a sum of at most 1, "
            f"got {shares}"
        )
    first, second = (math.floor(count * share + 1e-6) for share in (shares[0], sum(shares)))
    if first == 0 or (shares[1] > 0 and second == first):
        raise ValueError(f"{count} rows are too few for split={shares}")
    return range(first), range(first, second), range(second, count)
