"""From arrays to a tested checkpoint with Lightning."""

import lightning as L
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from torch_nrlrg import NRLRGHead
from torch_nrlrg.backbones import MLP
from torch_nrlrg.datasets import load_us_weather
from torch_nrlrg.graph import knn_graph
from torch_nrlrg.lightning import ArrayDataModule, LRGModule

L.seed_everything(0)
weather = load_us_weather(complete_only=True)
known, wanted = torch.randperm(140).split([30, 110])
graph = knn_graph(weather.coordinates[wanted], metric="geodesic").adjacency
data = ArrayDataModule(weather.temperature[:, known], weather.temperature[:, wanted])

module = LRGModule(MLP(30, 32), NRLRGHead(32, graph, beta=0.01, bias=True), objective="loo")
callbacks = [EarlyStopping("val_rmse", patience=20), ModelCheckpoint("outputs", monitor="val_rmse")]
trainer = L.Trainer(max_epochs=100, callbacks=callbacks, logger=False)
trainer.fit(module, data)
(scores,) = trainer.test(module, data, ckpt_path="best", verbose=False)
print(f"test RMSE: {scores['test_rmse']:.2f} °C")
