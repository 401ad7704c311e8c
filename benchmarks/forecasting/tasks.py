"""The two forecasting tasks, and how they are split."""

import math
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from torch_nrlrg.datasets import LosLoopDataset, NOAAWeatherDataset
from torch_nrlrg.graph import knn_graph
from torch_nrlrg.lightning import WindowDataModule

WINDOW, TRAINING_SHARE = 12, 0.8


@dataclass(frozen=True, eq=False)
class Task:
    """The steps before ``cut`` train, and the rest are scored."""

    name: str
    readings: Tensor
    adjacency: Tensor
    horizon: int
    period: float  # of the day or the year, in steps
    validation_steps: int
    cut: int

    def for_validation(self):
        """The same task within the training steps, so that the test steps are out of reach."""
        return replace(
            self, readings=self.readings[: self.cut], cut=self.cut - self.validation_steps
        )

    def of_nodes(self, nodes):
        adjacency = self.adjacency[nodes][:, nodes]
        return replace(self, readings=self.readings[:, nodes], adjacency=adjacency)

    def windows(self, scaler=None):
        """Training and scored windows, each part without its last, as T-GCN leaves it out."""
        phase = torch.arange(len(self.readings)) * (2 * math.pi / self.period)
        data = WindowDataModule(
            self.readings,
            self.adjacency,
            window=WINDOW,
            horizon=self.horizon,
            covariates=torch.stack([phase.sin(), phase.cos()], 1),
            split=(self.cut / len(self.readings), 0),
        )
        scaler = data.scaler if scaler is None else scaler
        return [Part(data.datasets[name], scaler) for name in ("train", "test")]


class Part:
    def __init__(self, windows, scaler):
        self.windows, self.scaler = windows, scaler
        self.rows = torch.arange(len(windows) - 1)

    def batch(self, rows):
        inputs, targets = self.windows.batch(rows.tolist())
        return self.scaler(inputs), targets

    def batches(self, rows=None):
        return [self.batch(part) for part in (self.rows if rows is None else rows).split(64)]

    @torch.no_grad()
    def through(self, function, rows=None):
        """The function of the inputs, and the targets."""
        outputs, targets = zip(*((function(x), y) for x, y in self.batches(rows)), strict=True)
        return torch.cat(outputs), torch.cat(targets)

    def scores(self, model, nodes=slice(None)):
        errors = torch.sub(*self.through(model))[:, nodes].double().abs()
        return {"RMSE": float(errors.square().nanmean().sqrt()), "MAE": float(errors.nanmean())}

    def rmse(self, model, nodes=slice(None)):
        return self.scores(model, nodes)["RMSE"]

    def coverage(self, model):
        """The percentage of the readings that lie within the model's 90 % bands."""
        errors, std = torch.sub(*self.through(model)), self.through(model.predict_std)[0]
        return 100 * float((errors.abs() <= 1.645 * std).sum() / errors.isfinite().sum())


@cache
def los_loop(root):
    sensors = LosLoopDataset(root)
    cut = int(TRAINING_SHARE * len(sensors))
    return Task("Los-loop", sensors.speed.float(), sensors.adjacency, 3, 288, 288, cut)


@cache
def noaa(root):
    stations = NOAAWeatherDataset(root)
    cut = int(TRAINING_SHARE * len(stations))
    readings = stations.max_temperature.float()
    known = ~readings[:cut].isnan().all(0)
    adjacency = knn_graph(stations.coordinates[known], metric="geodesic").adjacency.to_dense()
    return Task("NOAA", readings[:, known], adjacency, 1, 365.25, 292, cut)
