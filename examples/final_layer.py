"""The head as the final layer of a model, in plain PyTorch."""

import torch

from torch_nrlrg import NRLRGHead
from torch_nrlrg.backbones import MLP
from torch_nrlrg.datasets import load_us_weather
from torch_nrlrg.graph import knn_graph

torch.manual_seed(0)
weather = load_us_weather(complete_only=True)
stations = torch.randperm(140)
inputs, targets = weather.temperature[:, stations[:30]], weather.temperature[:, stations[30:]]
graph = knn_graph(weather.coordinates[stations[30:]], metric="geodesic").adjacency
train, test = slice(0, 300), slice(300, None)
inputs = (inputs - inputs[train].mean(0)) / inputs[train].std(0)

backbone, head = MLP(30, 32), NRLRGHead(32, graph, beta=0.01, bias=True)
optimizer = torch.optim.Adam(backbone.parameters(), lr=3e-3)
for _ in range(30):
    optimizer.zero_grad()
    head.cost(backbone(inputs[train]), targets[train]).backward()  # W is solved for, not trained
    optimizer.step()

head.fit(backbone(inputs[train]), targets[train])
model = torch.nn.Sequential(backbone, head)
print(f"test RMSE: {(model(inputs[test]) - targets[test]).square().mean().sqrt():.2f} °C")
