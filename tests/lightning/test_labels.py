"""Labels and positions, from the data module to the trained model."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr
from problems import relative_error
from training import GRAPH, arrays, make_module, make_trainer

from torch_nrlrg.errors import NRLRGWarning
from torch_nrlrg.graph import knn_graph
from torch_nrlrg.lightning import ArrayDataModule, GrowGraph, LRGModule

X, Y = arrays(40)
DAYS, STATIONS = pd.date_range("2025-01-01", periods=40, name="day"), list("uvwxyz")
INPUTS = pd.DataFrame(X.numpy(), DAYS, ["wind", "sun", "rain"])
TARGETS = pd.DataFrame(Y.numpy(), DAYS, STATIONS)
ADJACENCY = pd.DataFrame(GRAPH.numpy(), STATIONS, STATIONS)
PLACES = pd.DataFrame(np.random.default_rng(0).random((6, 2)), STATIONS)


def trained(data, *callbacks, graph=None):
    make_trainer(*callbacks).fit(module := make_module(graph=graph), data)
    return module


@pytest.fixture(scope="module")
def plain():
    return trained(ArrayDataModule(X, Y, GRAPH))


@pytest.mark.parametrize(
    "frames",
    [
        (INPUTS, TARGETS[::-1]),
        (INPUTS[::-1], TARGETS),
        [
            pl.DataFrame({"day": f.index.to_numpy()} | {k: f[k].to_numpy() for k in f})
            for f in (INPUTS, TARGETS[::-1])
        ],
        (xr.DataArray(INPUTS), xr.DataArray(TARGETS[::-1], dims=["day", "station"]).T),
    ],
    ids=["pandas", "pandas, inputs reversed", "polars", "xarray"],
)
def test_rows_and_the_graph_are_aligned(frames, plain):
    module = trained(ArrayDataModule(*frames, ADJACENCY.iloc[::-1, ::-1]))
    assert relative_error(module(X), plain(X)) < 1e-9
    assert module.head.node_names == STATIONS


def test_a_heads_own_graph_follows_the_targets(plain):
    module = trained(ArrayDataModule(INPUTS, TARGETS), graph=ADJACENCY.iloc[::-1, ::-1])
    assert relative_error(module(X), plain(X)) < 1e-9


def test_a_reloaded_model_aligns_frames_and_other_data_modules(tmp_path):
    data = ArrayDataModule(INPUTS, TARGETS, GRAPH, num_nodes=5)
    (trainer := make_trainer()).fit(make_module(graph=None), data)
    expected = trainer.test(datamodule=data, model=trainer.lightning_module, verbose=False)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    module = LRGModule.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True)
    assert torch.equal(module(INPUTS.iloc[:, ::-1]), module(X))
    with pytest.raises(ValueError, match=r"Missing: \[sun\]"):
        module(INPUTS.drop(columns="sun"))
    other = ArrayDataModule(INPUTS.iloc[:, ::-1], TARGETS.iloc[:, ::-1], num_nodes=5)
    assert make_trainer().test(module, other, verbose=False) == [pytest.approx(expected[0])]

    by_position = LRGModule.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True)
    by_position.head.grow(GRAPH[5, :5], Y[:28, 5].where(torch.arange(28) >= 20, torch.nan))
    module.head.grow(GRAPH[5, :5], TARGETS.z[20:28])
    assert torch.equal(module(X), by_position(X))


def test_a_data_module_that_followed_one_model_serves_the_next_in_its_own_order(plain):
    data = ArrayDataModule(INPUTS, TARGETS, GRAPH)
    other = trained(ArrayDataModule(INPUTS, TARGETS.iloc[:, ::-1], ADJACENCY))
    make_trainer().test(other, data, verbose=False)
    assert relative_error(trained(data)(X), plain(X)) < 1e-9


@pytest.mark.parametrize("form", ["graph", "mapping"])
def test_positions_reach_the_head_and_outlast_growth(form, tmp_path):
    graph = knn_graph(PLACES, 2, metric="euclidean")
    np.save(path := tmp_path / "places.npy", PLACES)
    mapping = {"builder": "knn_graph", "coordinates": path, "k": 2, "metric": "euclidean"}
    data = ArrayDataModule(INPUTS, TARGETS, graph if form == "graph" else mapping, num_nodes=4)
    module = trained(data, GrowGraph({1: 6}))
    assert module.head.node_names == STATIONS
    expected = trained(ArrayDataModule(X, Y, graph.adjacency, num_nodes=4), GrowGraph({1: 6}))
    module.head.grow_at([0.5, 0.5])
    expected.head.grow(graph.edge_weights([0.5, 0.5]))
    assert relative_error(module(X), expected(X)) < 1e-9


@pytest.mark.parametrize(
    ("graph", "message"),
    [({"builder": "eval"}, "builder must be one of"), ({"builder": "knn_graph"}, "coordinates")],
)
def test_a_wrong_recipe_for_a_graph_is_refused(graph, message):
    with pytest.raises(ValueError, match=message):
        ArrayDataModule(X, Y, graph)


def test_tensors_carry_their_labels_to_the_model():
    module = trained(ArrayDataModule(INPUTS, TARGETS, GRAPH))
    inputs, _ = ArrayDataModule(INPUTS.iloc[:, ::-1], TARGETS).tensors("train")
    assert torch.equal(module(inputs), module(X[:28]))
    with pytest.warns(NRLRGWarning, match="not in the model's order"):
        module(ArrayDataModule(INPUTS, TARGETS.iloc[:, ::-1]).tensors("train")[0])
