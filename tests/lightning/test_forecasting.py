"""The window backbone and data modules under a trainer."""

import hashlib
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from node_reference import NodeReference
from paper_files import no_remote_host  # noqa: F401
from problems import relative_error
from torch_geometric.data import Data
from torch_geometric.nn import GraphSAGE
from training import GRAPH, NODES, make_trainer

from torch_nrlrg import NRLRGHead
from torch_nrlrg.backbones import WindowGNN
from torch_nrlrg.cli import main
from torch_nrlrg.datasets import LosLoopDataset
from torch_nrlrg.errors import NRLRGWarning
from torch_nrlrg.lightning import GrowGraph, LRGModule, TrafficDataModule, WindowDataModule

PENALTIES = {"alpha": 0.01, "beta": 0.2, "pooling": 1.0, "bias": True}


def waves(steps=120, gaps=0.1):
    """Far from zero and from unit scale, so that a forecast in other units would show."""
    rng = np.random.default_rng(0)
    readings = 1000 + 50 * np.sin(0.5 * np.arange(steps)[:, None] + np.arange(NODES))
    readings += rng.normal(size=readings.shape)
    return np.where(rng.random(readings.shape) < gaps, np.nan, readings)


def make_data(readings=None, graph=GRAPH, **options):
    readings = waves() if readings is None else readings
    return WindowDataModule(readings, graph, window=4, horizon=2, batch_size=16, **options)


def trained(data, *callbacks, inputs=1, **options):
    torch.manual_seed(0)
    backbone = WindowGNN(inputs, 8, window=4, hidden=8)
    module = LRGModule(backbone, NRLRGHead(8, per_node=True, **PENALTIES), **options).double()
    trainer = make_trainer(*callbacks)
    trainer.fit(module, data)
    return module, trainer


def assert_fitted_on_training_windows(module, data):
    inputs, targets = data.tensors("train")
    reference = NodeReference(module.features(inputs).detach(), targets, GRAPH, **PENALTIES)
    assert relative_error(module.head.W, reference.W) < 1e-6


@pytest.mark.parametrize("objective", ["cost", "holdout"])
def test_forecasts_come_in_the_readings_units_and_beat_the_last_reading(objective):
    module, trainer = trained(data := make_data(), objective=objective)
    assert_fitted_on_training_windows(module, data)
    inputs, targets = data.tensors("test")
    last_reading = (inputs.x[:, :, -1] - targets).square().nanmean().sqrt()
    assert trainer.test(module, data, verbose=False)[0]["test_rmse"] < 0.5 * last_reading


def test_later_steps_do_not_reach_the_model():
    changed = waves()
    changed[84:] = -changed[84:][::-1]  # all but the training steps, and their gaps too
    first, second = (trained(make_data(readings))[0] for readings in (waves(), changed))
    assert torch.equal(first.head.W, second.head.W)


def test_the_graph_grows_and_the_checkpoint_rebuilds_the_model(tmp_path):
    module, trainer = trained(data := make_data(num_nodes=4), GrowGraph({1: NODES}))
    assert_fitted_on_training_windows(module, data)
    trainer.save_checkpoint(tmp_path / "model.ckpt")
    loaded = LRGModule.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True)
    assert loaded(data.latest()).shape == (1, NODES, 2)
    assert torch.equal(loaded(data.latest()), module(data.latest()))


def test_a_trained_model_gets_stations_and_covariates_in_its_own_order():
    names = list("abcdef")
    readings, graph = (
        pd.DataFrame(waves(), columns=names),
        pd.DataFrame(np.asarray(GRAPH), names, names),
    )
    covariates = pd.DataFrame(np.random.default_rng(1).normal(size=(120, 2)), columns=["u", "v"])
    module, trainer = trained(data := make_data(readings, graph, covariates=covariates), inputs=3)
    other = make_data(readings[list("cafbed")], graph, covariates=covariates[["v", "u"]])
    expected, found = (torch.cat(trainer.predict(module, source)) for source in (data, other))
    assert relative_error(found, expected) < 1e-12
    assert relative_error(module(other.latest()), module(data.latest())) < 1e-12


FRAME = pd.DataFrame(waves(), columns=list("abcdef"))
COVARIATES = pd.DataFrame(np.random.default_rng(1).normal(size=(120, 2)), columns=["u", "v"])


@pytest.fixture(scope="module")
def named():
    data = make_data(FRAME, covariates=COVARIATES)
    return trained(data, inputs=3)[0].eval(), data


@pytest.mark.parametrize("graph_order", [[0, 1, 2, 3, 4, 5], [2, 0, 5, 1, 4, 3]])
def test_the_latest_window_is_aligned_with_or_without_a_trainer(named, graph_order):
    module, data = named
    graph = GRAPH[graph_order][:, graph_order]
    other = make_data(FRAME[list("cafbed")], graph, covariates=COVARIATES[["v", "u"]])
    expected = module(data.latest())
    assert relative_error(module(other.latest().clone()), expected) < 1e-12
    found = torch.cat(make_trainer().predict(module, other))
    assert relative_error(found, module(data.tensors("test")[0])) < 1e-12
    assert relative_error(module(other.latest()), expected) < 1e-12


def test_tensors_are_aligned_unless_their_targets_would_have_to_follow(named):
    module, data = named
    inputs, _ = make_data(FRAME, covariates=COVARIATES[["v", "u"]]).tensors("test")
    assert relative_error(module(inputs), module(data.tensors("test")[0])) < 1e-12
    with pytest.raises(ValueError, match=r"frame\[module.head.node_names\]"):
        module.features(make_data(FRAME.iloc[:, ::-1], covariates=COVARIATES).tensors("test")[0])
    with pytest.warns(NRLRGWarning, match="labelled"):
        module(make_data(FRAME.add_prefix("x"), covariates=COVARIATES).latest())


def test_one_window_is_enough_for_a_forecast(named):
    module, data = named
    short = make_data(FRAME[-4:], covariates=COVARIATES[-4:], split=(1, 0))
    window = short.latest()
    assert torch.equal(module(window), module(data.latest()))
    bare = Data(window.x, window.edge_index, edge_weight=window.edge_weight)
    assert torch.equal(module(bare), module(window))
    with pytest.raises(ValueError, match="only enough for latest"):
        short.train_dataloader()


def test_errors_name_their_cause():
    with pytest.raises(ValueError, match="look transposed"):
        make_data(waves().T)
    with pytest.raises(ValueError, match=r"pass \[time, M, 1\]"):
        WindowGNN(2, 8, window=4)(make_data(covariates=waves()).latest())
    with pytest.raises(ValueError, match=r"Use backbones\.WindowGNN"):
        LRGModule(GraphSAGE(1, 8, 1), NRLRGHead(8, per_node=True)).features(make_data().latest())


@pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")
def test_the_traffic_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there
    tables = {  # each with its header
        "los_speed.csv": (waves(200, gaps=0), "1,2,3,4,5,6"),
        "los_adj.csv": (np.asarray(GRAPH), ""),
        "graph_sensor_locations.csv": (np.ones((NODES, 4)), "index,id,latitude,longitude"),
    }
    Path("data/traffic").mkdir(parents=True)
    checksums = {}
    for name, (values, header) in tables.items():
        np.savetxt(
            path := Path("data/traffic", name), values, "%g", ",", header=header, comments=""
        )
        checksums[name] = hashlib.sha256(path.read_bytes()).hexdigest()
    monkeypatch.setattr(LosLoopDataset, "_checksums", checksums)

    config = ["--config", str(Path(__file__).parents[2] / "configs/traffic.yaml")]
    main(["fit", *config, "--trainer.max_epochs=2", "--trainer.enable_progress_bar=false"])
    (checkpoint,) = Path().rglob("best.ckpt")
    main(["predict", *config, "--ckpt_path", str(checkpoint)])
    inputs, targets = TrafficDataModule("data").tensors("test")
    assert targets.shape == (40 - 14, NODES, 3)
    assert relative_error(inputs.x[0, 0, 0, 1], np.sin(2 * np.pi * 160 / 288)) < 1e-5
    module = LRGModule.load_from_checkpoint(checkpoint, weights_only=True)
    assert relative_error(np.load("predictions.npy"), module(inputs)) < 1e-6
