"""What the tests of the Lightning parts share."""

import lightning as L
import torch
from problems import random_graph, relative_error
from reference import Reference
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_nrlrg import NRLRGHead
from torch_nrlrg.backbones import MLP
from torch_nrlrg.lightning import LRGModule

INPUTS, WIDTH, NODES = 3, 4, 6
GRAPH = random_graph(NODES, density=0.7)
PENALTIES = {"alpha": 0.5, "beta": 0.2, "bias": True}


def arrays(rows=41, channels=(), dtype=torch.float64, seed=0):
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.randn(rows, INPUTS, generator=generator, dtype=dtype)
    mixing = torch.randn(INPUTS, NODES, *channels, generator=generator, dtype=dtype)
    noise = torch.randn(rows, NODES, *channels, generator=generator, dtype=dtype)
    return inputs, 20 + torch.tensordot(inputs.tanh(), mixing, 1) + 0.1 * noise


def loader(inputs, targets, batch_size=16, **options):
    return DataLoader(TensorDataset(inputs, targets), batch_size=batch_size, **options)


def make_module(objective="cost", graph=GRAPH, backbone=None, dtype=torch.float64, **options):
    torch.manual_seed(0)
    backbone = MLP(INPUTS, WIDTH, hidden=[8]) if backbone is None else backbone
    head = NRLRGHead(getattr(backbone, "out_features", WIDTH), graph, **PENALTIES)
    return LRGModule(backbone, head, objective, **{"lr": 0.05} | options).to(dtype)


def make_trainer(*callbacks, **options):
    quiet = {
        "accelerator": "cpu",
        "max_epochs": 2,
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": any(
            isinstance(c, L.pytorch.callbacks.Checkpoint) for c in callbacks
        ),
    }
    return L.Trainer(callbacks=list(callbacks), **quiet | options)


def reference_for(module, inputs, targets):
    """The independent solution on the module's present features."""
    modes = [(part, part.training) for part in module.modules()]
    with torch.no_grad():
        features = module.eval().features(inputs).double()
    for part, training in modes:
        part.training = training
    head, nodes = module.head, targets.shape[1]
    return Reference(features, targets, GRAPH[:nodes, :nodes], head.alpha, head.beta, bias=True)


def assert_fitted_on(module, inputs, targets, tolerance=1e-9):
    assert module.head.num_samples == len(inputs)
    assert relative_error(module.head.W, reference_for(module, inputs, targets).W) < tolerance


class OwnModule(L.LightningModule):
    """A user's module, whose backbone behaves differently in eval mode."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.encoder = nn.Sequential(
            nn.Linear(INPUTS, WIDTH),
            nn.Dropout(0.3),
            nn.BatchNorm1d(WIDTH, affine=False),
            nn.Tanh(),
        ).double()
        self.head = NRLRGHead(WIDTH, GRAPH, **PENALTIES)

    def features(self, inputs):
        return self.encoder(inputs)

    def features_and_targets(self, batch):
        return self.features(batch[0]), batch[1]

    def training_step(self, batch, batch_idx):
        assert all(part.training for part in self.encoder)
        return self.head.cost(*self.features_and_targets(batch))

    def predict_step(self, batch, batch_idx):
        return self.head(self.features(batch[0]))

    validation_step = test_step = predict_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)
