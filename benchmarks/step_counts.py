"""Counts the kernels of a training step under each objective, and its waits for the device.

The device is the simulated accelerator of the tests, under CUDA's rules, so the counts say nothing
of time. A step is Lightning's, from the batch on the device to the end of the backward pass. The
backbone is one ``nn.Linear``. A batch has 64 rows, 207 nodes, 48 features and 3 channels.
"""

import logging
import sys
import warnings
from pathlib import Path

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_nrlrg import NRLRGHead
from torch_nrlrg.graph import knn_graph
from torch_nrlrg.lightning import LRGModule

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from accelerator import DEVICE
from device_training import CountLastStep, placed_on

ROWS, NODES, INPUTS, WIDTH, CHANNELS = 64, 207, 64, 48, 3
CASES = [
    *((True, objective) for objective in (None, "joint", "cost", "holdout")),
    *((False, objective) for objective in (None, "cost", "holdout", "loo")),
]


class CountToGradients(CountLastStep):
    """Leaves out the optimizer, whose kernels depend on the device."""

    on_after_backward = CountLastStep.on_train_epoch_end


class UnderLinear(L.LightningModule):
    def __init__(self, per_node):
        super().__init__()
        outputs = CHANNELS if per_node else NODES * CHANNELS
        self.layers = nn.Sequential(nn.Linear(INPUTS, WIDTH), nn.Linear(WIDTH, outputs))

    def training_step(self, batch, batch_idx):
        inputs, targets = batch
        errors = self.layers(inputs).view_as(targets) - targets
        self.log("train_loss", loss := errors.masked_fill(targets.isnan(), 0).square().mean())
        return loss

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters())


def counts(per_node, objective, gaps):
    """Of the third step, as the first ones also set things up."""
    torch.manual_seed(0)
    inputs = torch.randn(3 * ROWS, *[NODES] * per_node, INPUTS)
    targets = torch.randn(3 * ROWS, NODES, CHANNELS)
    targets[torch.rand(targets.shape) < gaps] = torch.nan
    graph = knn_graph(torch.rand(NODES, 2), metric="euclidean")
    head = NRLRGHead(WIDTH, graph, beta=0.5, bias=True, per_node=per_node, pooling=2.0 * per_node)
    backbone = nn.Linear(INPUTS, WIDTH)
    module = LRGModule(backbone, head, objective) if objective else UnderLinear(per_node)
    counter, rows = CountToGradients(), DataLoader(TensorDataset(inputs, targets), ROWS)
    quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    options = dict.fromkeys(quiet, False) | placed_on(DEVICE)
    L.Trainer(max_epochs=1, callbacks=[counter], **options).fit(module, rows)
    return f"{counter.counts.kernels} | {counter.counts.waits}"


def main():
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="lightning")
    print("| features | objective | kernels | waits | kernels, 5 % gaps | waits, 5 % gaps |")
    print("|---|---|---|---|---|---|")
    for per_node, objective in CASES:
        with_gaps = "– | –" if objective == "loo" else counts(per_node, objective, 0.05)
        name = f'`"{objective}"`' if objective else "`nn.Linear`, for comparison"
        cells = ["per node" if per_node else "shared", name, counts(per_node, objective, 0)]
        print(f"| {' | '.join(cells)} | {with_gaps} |", flush=True)


if __name__ == "__main__":
    main()
