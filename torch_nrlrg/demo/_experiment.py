"""The demo's task and measurements. Test days are used for scoring and nothing else."""

import copy
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import Tensor

from torch_nrlrg.backbones import MLP, RandomSigmoid
from torch_nrlrg.datasets import USWeatherDataset
from torch_nrlrg.demo import _baselines
from torch_nrlrg.graph import kriging_graph
from torch_nrlrg.head import NRLRGHead
from torch_nrlrg.lightning import ArrayDataModule, LRGModule

SHORT_HISTORY = 5
HISTORIES = (0, 1, 2, SHORT_HISTORY, 10, 30, 100, 300)
HEAD, KRIGING, INVERSE_DISTANCE = "head", "kriging", "inverse distance"
TRAINED, RAW = "trained MLP", "raw inputs"
BAND = 1.645  # standard deviations on either side, which hold 90 % of a normal distribution
_NUM_INPUTS, _NUM_NEW, _WIDTH, _RANDOM_WIDTH = 30, 24, 32, 64


@dataclass(frozen=True)
class Task:
    """The demo's stations and days."""

    seed: int
    data: ArrayDataModule  # of the old stations
    inputs: Tensor  # [days, inputs]
    targets: Tensor  # [days, old + new], with the real gaps
    input_places: Tensor
    places: Tensor  # of all predicted stations, the old ones first
    num_old: int
    past: Tensor  # training days, then validation days
    test: Tensor

    @classmethod
    def draw(cls, seed: int) -> "Task":
        stations = USWeatherDataset(_NUM_INPUTS, complete_only=False, seed=seed)
        weather, given, nodes = stations.weather, stations.input_stations, stations.output_stations
        places, old = weather.coordinates[nodes], len(nodes) - _NUM_NEW
        inputs, targets, days = stations.inputs, stations.targets, len(stations)
        data = ArrayDataModule(inputs, targets[:, :old], kriging_graph(places[:old]), seed=seed)
        past, test = torch.arange(days).tensor_split([days - len(data.datasets["test"])])
        return cls(seed, data, inputs, targets, weather.coordinates[given], places, old, past, test)

    @property
    def num_new(self) -> int:
        return self.targets.shape[1] - self.num_old

    @property
    def split(self) -> tuple[Tensor, ...]:
        """The training days and the validation days."""
        return self.past.tensor_split([len(self.data.datasets["train"])])

    def latest(self, count: int) -> Tensor:
        """The newcomers' past readings, with all but each one's latest ``count`` as gaps."""
        readings = self.targets[self.past, self.num_old :]
        later = (~readings.isnan()).flip(0).cumsum(0).flip(0)
        return readings.masked_fill(later > count, torch.nan)


@dataclass(frozen=True)
class Outcome:
    """A grown head and its scores."""

    head: NRLRGHead  # grown to all stations
    all_stations: float  # its test RMSE
    gap: float  # between its W and that of a refit
    newcomers: dict[str, dict[int, float]]  # test RMSE, by method and number of readings
    # Of the newcomers with a short history, on the test days.
    predictions: Tensor
    std: Tensor
    coverage: float  # the share of their readings within the band


class _TrainingBar(TQDMProgressBar):
    """Validation is one batch, whose own bar would only flicker."""

    def init_validation_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)


def run(task: Task, checkpoint: Path) -> dict[str, Outcome]:
    """For each kind of features, its outcome. The checkpoint holds the trained model."""
    seed_everything(task.seed, verbose=False)
    trainer, model = train(task)
    scaled = task.data.scaler(task.inputs)
    with torch.no_grad():
        features = {
            TRAINED: model.features(task.inputs),
            "random sigmoid": RandomSigmoid(_NUM_INPUTS, _RANDOM_WIDTH, seed=task.seed)(scaled),
            RAW: scaled,
        }
    outcomes = {name: evaluate(task, rows) for name, rows in features.items()}
    model.head.load_state_dict(outcomes[TRAINED].head.state_dict())
    trainer.save_checkpoint(checkpoint, weights_only=True)
    return outcomes


def train(task: Task) -> tuple[Trainer, LRGModule]:
    """An MLP trained through the head's solve, as it was at its best on the validation days."""
    backbone, head = MLP(_NUM_INPUTS, _WIDTH), NRLRGHead(_WIDTH, bias=True)
    model = LRGModule(backbone, head, "holdout", learn_penalties=True, lr=0.01, weight_decay=10.0)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        # Advice on loader workers and logging, which data this small does not need.
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*LeafSpec.*")
        best = ModelCheckpoint(folder, monitor="val_rmse", save_weights_only=True)
        bars = [_TrainingBar()] if sys.stdout.isatty() else []
        trainer = Trainer(
            devices=1,
            max_epochs=100,
            callbacks=[best, EarlyStopping("val_rmse", patience=20), *bars],
            enable_progress_bar=bool(bars),
            logger=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
        )
        trainer.fit(model, task.data)
        model.load_state_dict(torch.load(best.best_model_path, weights_only=True)["state_dict"])
    return trainer, model.eval()


def evaluate(task: Task, features: Tensor) -> Outcome:
    """Tune on the old stations' validation days, then add the new stations by position."""
    old, places, past, test = task.num_old, task.places, features[task.past], features[task.test]
    readings, truth = task.targets[task.past], task.targets[task.test]
    tuned = NRLRGHead(features.shape[1], kriging_graph(places[:old]), bias=True)
    tuned.tune(past, readings[:, :old], splits=[task.split])

    head = copy.deepcopy(tuned)
    for node in range(old, len(places)):
        head.grow_at(places[node], readings[:, node])
    penalties = {name: getattr(head, name) for name in ("alpha", "beta", "bias_beta")}
    graph = kriging_graph(places, kernel=head.kernel)
    refit = NRLRGHead(head.in_features, graph, bias=True, **penalties)
    refit.node_weight = head.node_weight
    refit.fit(past, readings)
    gap = float((head.W - refit.W).norm() / refit.W.norm())

    grown = {n: copy.deepcopy(tuned).grow_at(places[old:], task.latest(n)) for n in HISTORIES}
    predictions = {HEAD: {n: larger(test)[:, old:] for n, larger in grown.items()}}
    newcomers = {
        method: {n: rmse(values - truth[:, old:]) for n, values in by_count.items()}
        for method, by_count in (predictions | _interpolations(task, features)).items()
    }
    short, std = predictions[HEAD][SHORT_HISTORY], grown[SHORT_HISTORY].predict_std(test)[:, old:]
    deviations = ((short - truth[:, old:]) / std).abs()
    coverage = float((deviations <= BAND).sum() / deviations.isfinite().sum())
    return Outcome(head, rmse(head(test) - truth), gap, newcomers, short, std, coverage)


def _interpolations(task: Task, features: Tensor) -> dict[str, dict[int, Tensor]]:
    """The baselines' test predictions for the newcomers, from the same features and days."""
    rows, readings = features.double().numpy(), task.targets[task.past, : task.num_old].numpy()
    past, test, validation = rows[task.past], rows[task.test], task.split[1].numpy()
    fitted, predicted = _baselines.tuned_ridge(past, readings, test, [validation])
    old, new = np.split(task.places.numpy(), [task.num_old])
    weights = {
        KRIGING: _baselines.kriging(old, new, fitted)[0],
        INVERSE_DISTANCE: _baselines.inverse_distance(old, new),
    }

    def predictions(method: str, count: int) -> Tensor:
        known = weights[method], readings, fitted, predicted
        return torch.from_numpy(_baselines.interpolated(*known, task.latest(count).numpy()))

    return {method: {n: predictions(method, n) for n in HISTORIES} for method in weights}


def rmse(errors: Tensor) -> float:
    return float(errors.square().nanmean().sqrt())
