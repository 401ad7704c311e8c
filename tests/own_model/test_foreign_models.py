"""Models that were written without this library get the head in two lines."""

import pytorch_lightning as pl
import torch
from torch import nn
from torch.testing import assert_close
from torch_geometric.data import Data
from torch_geometric.nn import GCNConv

from torch_nrlrg import NodeLinear, NRLRGHead, samples_for

M, K, HORIZON, CHANNELS = 6, 8, 3, 2
EDGES = torch.stack([torch.arange(M), torch.arange(M).roll(1)])
GRAPH = Data(edge_index=torch.cat([EDGES, EDGES.flip(0)], 1), num_nodes=M)


def head_from(samples):
    return NRLRGHead(K, GRAPH, bias=True, per_node=True).fit_batches(samples)


def error(step, batches):
    return torch.cat([torch.sub(*step(batch)) for batch in batches]).square().nanmean()


class SnapshotModel(nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution, self.linear = GCNConv(2, K), nn.Linear(K, 1)

    def features(self, snapshot):
        return self.convolution(snapshot.x, snapshot.edge_index).tanh()

    def forward(self, snapshot):
        return self.linear(self.features(snapshot))


def test_a_pyg_model_that_takes_one_snapshot_a_step():
    torch.manual_seed(0)
    model, gains = SnapshotModel(), torch.randn(M)
    snapshots = [Data(x, GRAPH.edge_index, y=gains * (1 + x.mean())) for x in torch.randn(30, M, 2)]
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for snapshot in snapshots:
        optimizer.zero_grad()
        (model(snapshot)[:, 0] - snapshot.y).square().mean().backward()
        optimizer.step()

    def step(snapshot):
        return model(snapshot)[:, 0], snapshot.y

    before = error(step, snapshots)
    samples = samples_for(model.eval().linear, step, snapshots)
    assert_close(list(samples), [(model.features(s), s.y[:, None]) for s in snapshots])
    model.linear = head_from(samples)
    assert error(step, snapshots) < before


class HorizonModel(pl.LightningModule):
    """Windows [batch, time, node, channel] to [batch, horizon, node, channel]."""

    def __init__(self, mean, std):
        super().__init__()
        self.register_buffer("mean", mean)
        self.register_buffer("std", std)
        self.encoder = nn.Sequential(nn.Linear(4 * CHANNELS, K), nn.Dropout(0.1), nn.Tanh())
        self.readout = NodeLinear(K, HORIZON * CHANNELS, M)

    def features(self, windows):
        return self.encoder(((windows - self.mean) / self.std).transpose(1, 2).flatten(2))

    def forward(self, windows):
        change = self.readout(self.features(windows)).unflatten(-1, (HORIZON, CHANNELS))
        latest = (windows[:, -1:] - self.mean) / self.std
        return (latest + change.transpose(1, 2)) * self.std + self.mean

    def training_step(self, batch):
        return (self(batch["x"]) - batch["y"])[batch["mask"]].abs().mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


def test_a_lightning_model_with_horizons_a_mask_scalers_and_a_skip_connection():
    torch.manual_seed(0)
    mean, std = 50 * torch.rand(M, CHANNELS), 1 + 9 * torch.rand(M, CHANNELS)
    readings = mean + std * torch.randn(96, 4 + HORIZON, M, CHANNELS)
    masks = torch.rand(96, HORIZON, M, CHANNELS) < 0.8
    rows = [{"x": r[:4], "y": r[4:] * m, "mask": m} for r, m in zip(readings, masks, strict=True)]
    model, loader = HorizonModel(mean, std), torch.utils.data.DataLoader(rows, 32)
    trainer = pl.Trainer(accelerator="cpu", max_epochs=2, barebones=True)
    trainer.fit(model, loader)

    def step(batch):
        return model(batch["x"]), batch["y"].masked_fill(~batch["mask"], torch.nan)

    before = error(step, loader)
    samples = samples_for(model.eval().readout, step, loader)
    by_hand = ((readings[:, 4:] - readings[:, 3:4]) / std).masked_fill(~masks, torch.nan)
    features, targets = map(torch.cat, zip(*samples, strict=True))
    assert_close(features, model.features(readings[:, :4]))
    assert_close(targets, by_hand.transpose(1, 2).flatten(2), equal_nan=True)
    model.readout = head_from(samples)
    assert error(step, loader) < before
    predictions = trainer.predict(model, torch.utils.data.DataLoader(readings[:, :4], 96))
    assert_close(predictions, [model(readings[:, :4])])
