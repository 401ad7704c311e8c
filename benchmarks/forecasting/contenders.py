"""The forecasters. Each maps scaled windows to predictions [N, M, horizon] in the data's units."""

from dataclasses import dataclass

import torch
from tasks import WINDOW
from torch import nn

from torch_nrlrg import NodeLinear, NRLRGHead, samples_for
from torch_nrlrg._input.window_gaps import fill_gaps
from torch_nrlrg.backbones import WindowGNN
from torch_nrlrg.lightning import LRGModule

INPUTS, WIDTH, BATCH = 3, 48, 32
# For `cost`. A batch gives a node only 32 rows, so its readout is held close to the others'.
TRAINING_PENALTIES = {"alpha": 0.01, "beta": 0.5, "pooling": 2.0}


@dataclass(frozen=True)
class Schedule:
    epochs: int
    lr: float
    neighbours: int = 0  # that get features of their own


class Forecaster(nn.Module):
    def __init__(self, task, training):
        super().__init__()
        self.task, self.training_part = task, training
        self.mean, self.std = float(training.scaler.mean[0]), float(training.scaler.std[0])


class LastReading(Forecaster):
    def forward(self, inputs):
        latest = own_and_nearby(inputs)[0][..., -1:]
        return (self.mean + self.std * latest).expand(-1, -1, self.task.horizon)

    def fit(self):
        return self


class HeadOnLags(Forecaster):
    def forward(self, inputs):
        return self.head(raw_lags(inputs))

    def fit(self):
        features, targets = self.training_part.through(raw_lags)
        self.head = NRLRGHead(features.shape[-1], self.task.adjacency, bias=True, per_node=True)
        self.head.tune(features, targets)
        return self


class Network(Forecaster):
    """The one backbone, and the one way to train it."""

    criterion = "RMSE"  # by which its schedule is chosen

    def __init__(self, task, training, schedule):
        super().__init__(task, training)
        self.schedule = schedule
        self.backbone = WindowGNN(INPUTS, WIDTH, window=WINDOW, neighbours=schedule.neighbours)

    def fit(self):
        rows, schedule = self.training_part.rows, self.schedule
        steps = len(rows) // BATCH
        optimizer = torch.optim.AdamW(self.parameters(), weight_decay=0.01, fused=True)
        scheduler = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, schedule.lr, schedule.epochs * steps, pct_start=0.15
        )
        for _ in range(schedule.epochs):
            for batch in torch.randperm(len(rows)).split(BATCH)[:steps]:
                self.step(optimizer, *self.training_part.batch(batch))
                scheduler.step()
        return self.eval()

    def step(self, optimizer, inputs, targets):
        optimizer.zero_grad()
        (self.loss(inputs, targets) / self.std**2).backward()
        nn.utils.clip_grad_norm_(self.parameters(), 0.1)
        optimizer.step()


class UnderLinear(Network):
    """It predicts the standardised change from the latest reading, and starts near none."""

    def __init__(self, task, training, schedule):
        super().__init__(task, training, schedule)
        self.readout = nn.Linear(WIDTH, task.horizon)
        for parameter in self.readout.parameters():
            parameter.data *= 0.1

    def forward(self, inputs):
        features = self.backbone(inputs)
        return self.mean + self.std * (features[..., -1:] + self.readout(features))

    def loss(self, inputs, targets):
        gaps = targets.isnan()
        return (self(inputs) - targets).masked_fill(gaps, 0).square().mean()

    def put_head_in(self, loss):
        """What a user does with a trained model."""
        batches = self.training_part.batches()
        samples = samples_for(self.readout, lambda batch: (self(batch[0]), batch[1]), batches)
        head = NRLRGHead(WIDTH, self.task.adjacency, bias=True, per_node=True)
        self.readout = head.tune_batches(samples, loss=loss).eval()

    def predict_std(self, inputs):
        return self.std * self.readout.predict_std(self.backbone(inputs))


class UnderAbsoluteError(UnderLinear):
    criterion = "MAE"

    def loss(self, inputs, targets):
        gaps = targets.isnan()
        return self.std * (self(inputs) - targets).masked_fill(gaps, 0).abs().mean()


class UnderNodeLinear(UnderLinear):
    """Without dropout, which only serves newcomers."""

    def __init__(self, task, training, schedule):
        super().__init__(task, training, schedule)
        shared = self.readout
        self.readout = NodeLinear(WIDTH, task.horizon, len(task.adjacency), dropout=0)
        self.readout.shared = shared


class WithEmbeddings(UnderLinear):
    """A learned vector for each node is added to its state before the graph convolutions."""

    def __init__(self, task, training, schedule):
        super().__init__(task, training, schedule)
        first = self.backbone.embedding
        self.embeddings = nn.Parameter(torch.zeros(len(task.adjacency), 1, first.out_channels))
        first.register_forward_hook(lambda layer, inputs, states: states + self.embeddings)


class UnderCost(Network):
    def __init__(self, task, training, schedule):
        super().__init__(task, training, schedule)
        self.head = NRLRGHead(WIDTH, task.adjacency, bias=True, per_node=True, **TRAINING_PENALTIES)

    def forward(self, inputs):
        return self.head(self.backbone(inputs))

    def predict_std(self, inputs):
        return self.head.predict_std(self.backbone(inputs))

    def loss(self, inputs, targets):
        return self.head.cost(self.backbone(inputs), targets)

    def fit(self):
        super().fit()
        self.head.tune(*self.training_part.through(self.backbone))
        return self


class UnderJoint(UnderCost):
    def __init__(self, task, training, schedule):
        super().__init__(task, training, schedule)
        self.module = LRGModule(self.backbone, self.head, objective="joint")

    def loss(self, inputs, targets):
        return self.std**2 * self.module.loss((inputs, targets))


NETWORKS = {
    "GNN under nn.Linear": UnderLinear,
    "GNN with node embeddings": WithEmbeddings,
    "GNN under NodeLinear": UnderNodeLinear,
    'GNN under "joint", then tune': UnderJoint,
    'GNN under "cost", then tune': UnderCost,
    "GNN under nn.Linear and MAE": UnderAbsoluteError,
}
# The losses with which the head then takes the place of a network's last layer.
SWAPS = {UnderLinear: ["mse"], UnderAbsoluteError: ["mse", "mae"]}


def own_and_nearby(inputs):
    """Each node's window [N, M, T], filled as the backbone does, and its neighbours' mean."""
    weights = torch.zeros(inputs.num_nodes, inputs.num_nodes)
    weights[tuple(inputs.edge_index)] = inputs.edge_weight.float()
    shares = nn.functional.normalize(weights, p=1)
    windows = inputs.x[..., :1].permute(1, 0, 3, 2)
    own = fill_gaps(windows, lambda values: torch.tensordot(shares, values, 1))
    own = own[:, :, 0].transpose(0, 1)
    return own, shares @ own


def raw_lags(inputs):
    """Those windows as differences from the latest reading, that reading, and the time."""
    own, nearby = own_and_nearby(inputs)
    latest = own[..., -1:]
    return torch.cat([own[..., :-1] - latest, nearby - latest, inputs.x[:, :, -1, 1:], latest], -1)
