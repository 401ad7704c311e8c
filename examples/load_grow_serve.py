"""Load a checkpoint, add stations that it never trained on, and serve raw readings."""

import lightning as L
import torch

from torch_nrlrg import NRLRGHead
from torch_nrlrg.backbones import MLP
from torch_nrlrg.lightning import LRGModule, WeatherDataModule

# A checkpoint that knows the first 100 of 110 stations.
L.seed_everything(0)
data = WeatherDataModule(num_nodes=100)
trainer = L.Trainer(max_epochs=30, logger=False, enable_checkpointing=False)
trainer.fit(LRGModule(MLP(30, 32), NRLRGHead(32, beta=0.01, bias=True)), data)
trainer.save_checkpoint("outputs/weather.ckpt")

module = LRGModule.load_from_checkpoint("outputs/weather.ckpt", weights_only=True).eval()
readings = data.tensors("train")[1][:, 100:]  # the newcomers' training days in order, in °C
module.head.grow(data.stations.output_graph, readings)

inputs, targets = data.tensors("test")
with torch.no_grad():
    errors = module(inputs)[:, 100:] - targets[:, 100:]
print(f"the 10 new stations' test RMSE: {errors.square().mean().sqrt():.2f} °C")
