"""PyG batches go straight into the module, through a GNN on the input stations' graph."""

import lightning as L
from torch_geometric.loader import DataLoader

from torch_nrlrg import NRLRGHead
from torch_nrlrg.backbones import GNN
from torch_nrlrg.datasets import USWeatherDataset
from torch_nrlrg.lightning import LRGModule

L.seed_everything(0)
days = USWeatherDataset(num_inputs=30)
head = NRLRGHead(32, days.output_graph, beta=0.01, bias=True)
module = LRGModule(GNN(1, 32, length_scale=8.0), head, objective="loo", lr=0.01)

trainer = L.Trainer(max_epochs=8, logger=False, enable_checkpointing=False)
trainer.fit(module, DataLoader(days[:300], batch_size=150, shuffle=True))
(scores,) = trainer.test(module, DataLoader(days[300:], batch_size=100), verbose=False)
print(f"test RMSE: {scores['test_rmse']:.2f} °C")
