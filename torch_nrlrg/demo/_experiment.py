"""The demo's task and measurements. Test days are used for scoring and nothing else."""

import copy
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import torch
from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import Tensor

from torch_nrlrg.backbones import MLP, RandomSigmoid
from torch_nrlrg.datasets import USWeatherDataset
from torch_nrlrg.graph import SpatialGraph, knn_graph
from torch_nrlrg.head import NRLRGHead
from torch_nrlrg.lightning import ArrayDataModule, LRGModule

SHORT_HISTORY = 5
_HISTORIES = (0, 1, 2, SHORT_HISTORY, 10, 30, 100, 300)
_NUM_INPUTS, _NUM_NEW, _WIDTH = 30, 24, 64


@dataclass(frozen=True)
class Task:
    seed: int
    data: ArrayDataModule  # of the old stations
    inputs: Tensor  # [days, inputs]
    targets: Tensor  # [days, old + new], with the real gaps
    input_places: Tensor
    graph: SpatialGraph  # of all predicted stations, the old ones first
    num_old: int
    past: Tensor  # training days, then validation days
    test: Tensor

    @classmethod
    def draw(cls, seed: int) -> "Task":
        stations = USWeatherDataset(_NUM_INPUTS, complete_only=False, seed=seed)
        weather, given, nodes = stations.weather, stations.input_stations, stations.output_stations
        old, new = nodes[:-_NUM_NEW], nodes[-_NUM_NEW:]
        graph = knn_graph(weather.coordinates[old], metric="geodesic")
        inputs, targets, days = stations.inputs, stations.targets, len(stations)
        data = ArrayDataModule(inputs, targets[:, : len(old)], graph.adjacency, seed=seed)
        past, test = torch.arange(days).tensor_split([days - len(data.datasets["test"])])
        graph = graph.extended(weather.coordinates[new])
        places = weather.coordinates[given]
        return cls(seed, data, inputs, targets, places, graph, len(old), past, test)

    @property
    def num_new(self) -> int:
        return self.targets.shape[1] - self.num_old


@dataclass(frozen=True)
class Outcome:
    head: NRLRGHead  # grown to all stations
    all_stations: list[float]  # test RMSE before the first arrival, and after each
    old_stations: list[float]
    newcomers: dict[int, float]  # by their number of readings
    gap: float


class _TrainingBar(TQDMProgressBar):
    """Validation is one batch, whose own bar would only flicker."""

    def init_validation_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)


def run(task: Task, checkpoint: Path) -> dict[str, tuple[Outcome, Outcome]]:
    """For each kind of features, the outcomes with the graph and without."""
    seed_everything(task.seed, verbose=False)
    trainer, model = train(task)
    scaled = task.data.scaler(task.inputs)
    with torch.no_grad():
        features = {
            "trained MLP": model.features(task.inputs),
            "random sigmoid": RandomSigmoid(_NUM_INPUTS, _WIDTH, seed=task.seed)(scaled),
            "raw inputs": scaled,
        }
    outcomes = {
        name: (evaluate(task, rows, use_graph=True), evaluate(task, rows, use_graph=False))
        for name, rows in features.items()
    }
    model.head.load_state_dict(outcomes["trained MLP"][0].head.state_dict())
    trainer.save_checkpoint(checkpoint, weights_only=True)
    return outcomes


def train(task: Task) -> tuple[Trainer, LRGModule]:
    """An MLP trained against the LRG cost, as it was at its best on the validation days."""
    backbone = MLP(_NUM_INPUTS, _WIDTH)
    model = LRGModule(backbone, NRLRGHead(_WIDTH, beta=0.02, bias=True, bias_beta=1e-3))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        # Advice on loader workers and logging, which data this small does not need.
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*LeafSpec.*")
        best = ModelCheckpoint(folder, monitor="val_rmse", save_weights_only=True)
        trainer = Trainer(
            accelerator="cpu",
            max_epochs=200,
            callbacks=[best, EarlyStopping("val_rmse", patience=20), _TrainingBar()],
            logger=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
        )
        trainer.fit(model, task.data)
        model.load_state_dict(torch.load(best.best_model_path, weights_only=True)["state_dict"])
    return trainer, model.eval()


def evaluate(task: Task, features: Tensor, use_graph: bool) -> Outcome:
    """Tune on the old stations' validation days, then add the new stations."""
    adjacency, old = task.graph.adjacency.to_dense(), task.num_old
    past, readings = features[task.past], task.targets[task.past]
    split = task.past.tensor_split([len(task.data.datasets["train"])])
    smoothing = None if use_graph else [0.0]
    tuned = NRLRGHead(features.shape[1], adjacency[:old, :old], bias=True)
    tuned.tune(past, readings[:, :old], betas=smoothing, bias_betas=smoothing, splits=[split])

    def rmse(head: NRLRGHead, nodes: slice) -> float:
        errors = head(features[task.test]) - task.targets[task.test, : head.num_nodes]
        return float(errors[:, nodes].square().nanmean().sqrt())

    head = copy.deepcopy(tuned)
    all_stations, old_stations = [rmse(head, slice(None))], [rmse(head, slice(old))]
    for node in range(old, len(adjacency)):
        head.grow(adjacency[node, :node], readings[:, node])
        all_stations.append(rmse(head, slice(None)))
        old_stations.append(rmse(head, slice(old)))

    newcomers = {}
    for count in _HISTORIES if use_graph else _HISTORIES[1:]:
        # Each newcomer keeps its latest readings.
        later = (~readings[:, old:].isnan()).flip(0).cumsum(0).flip(0)
        recent = readings[:, old:].masked_fill(later > count, torch.nan)
        newcomers[count] = rmse(
            copy.deepcopy(tuned).grow(adjacency[old:], recent), slice(old, None)
        )

    penalties = {name: getattr(head, name) for name in ("alpha", "beta", "bias_beta")}
    refit = NRLRGHead(head.in_features, adjacency, bias=True, **penalties).fit(past, readings)
    gap = float((head.W - refit.W).norm() / refit.W.norm())
    return Outcome(head, all_stations, old_stations, newcomers, gap)
