"""Forecast tomorrow's temperature at 144 stations, four of them with gaps, from the last week."""

import lightning as L

from torch_nrlrg import NRLRGHead
from torch_nrlrg.backbones import WindowGNN
from torch_nrlrg.datasets import load_us_weather
from torch_nrlrg.graph import knn_graph
from torch_nrlrg.lightning import LRGModule, WindowDataModule

L.seed_everything(0)
weather = load_us_weather()
graph = knn_graph(weather.coordinates, metric="geodesic")
data = WindowDataModule(weather.temperature, graph, window=7, horizon=1)

head = NRLRGHead(16, graph, alpha=0.01, beta=0.1, bias=True, per_node=True, pooling=1.0)
module = LRGModule(WindowGNN(1, 16, window=7), head, lr=0.01)
trainer = L.Trainer(max_epochs=8, logger=False, enable_checkpointing=False)
trainer.fit(module, data)
(scores,) = trainer.test(module, data, verbose=False)

module.eval()
inputs, targets = data.tensors("test")
persistence = (inputs.x[:, :, -1] - targets).square().nanmean().sqrt()
print(f"test RMSE: {scores['test_rmse']:.2f} °C; repeating the last day: {persistence:.2f} °C")
print(f"the next day at {weather.station_names[0]}: {module(data.latest())[0, 0, 0]:.1f} °C")
