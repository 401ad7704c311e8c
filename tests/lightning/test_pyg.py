"""PyG data sets, batches and graphs, from the loader to the head."""

import pytest
import torch
from problems import relative_error
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from training import GRAPH, WIDTH, arrays, assert_fitted_on, make_module, make_trainer

from torch_nrlrg import NRLRGHead
from torch_nrlrg.backbones import GNN
from torch_nrlrg.datasets import USWeatherDataset, load_us_weather
from torch_nrlrg.lightning import LRGModule, WeatherDataModule

PATH = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])


def snapshots(inputs, targets):
    return [
        Data(x=x[:, None], y=y, edge_index=PATH, pos=torch.eye(3)[:, :2])
        for x, y in zip(inputs, targets, strict=True)
    ]


def as_data(adjacency):
    index = adjacency.nonzero().T
    return Data(edge_index=index, edge_weight=adjacency[tuple(index)], num_nodes=len(adjacency))


def test_snapshots_hold_the_weather():
    days, weather = USWeatherDataset(20, horizon=1), load_us_weather(complete_only=True)
    day = days[100]
    assert len(days) == 364
    assert day.validate()
    assert day.is_undirected()
    assert torch.equal(day.x[:, 0], weather.temperature[100, days.input_stations])
    assert torch.equal(day.y, weather.temperature[101, days.output_stations])
    assert torch.equal(days.output_graph.pos, weather.coordinates[days.output_stations])
    assert torch.equal(days[100:][0].x, day.x)


@pytest.mark.parametrize(("channels", "leading_axis"), [((), False), ((), True), ((2,), False)])
def test_pyg_batches_train_and_a_larger_data_grows_the_head(channels, leading_axis):
    inputs, targets = arrays(33, channels)
    days = snapshots(inputs, targets[:, None, :4] if leading_axis else targets[:, :4])
    module = make_module(graph=as_data(GRAPH[:4, :4]), backbone=GNN(1, WIDTH, hidden=8))
    train = DataLoader(days, batch_size=16, shuffle=True, drop_last=True)
    make_trainer().fit(module, train, DataLoader(days, batch_size=16))  # ends in a batch of one
    changed = GRAPH.clone()
    changed[0, 1] = changed[1, 0] = 9
    with pytest.raises(ValueError, match="must keep their edges"):
        module.head.grow(as_data(changed), targets[:, 4:])
    module.head.grow(as_data(GRAPH), targets[:, 4:])
    assert_fitted_on(module, Batch.from_data_list(days), targets, 1e-6)


def test_graphs_with_different_numbers_of_targets_are_refused():
    days = snapshots(torch.ones(2, 3), [torch.ones(5), torch.ones(7)])
    with pytest.raises(ValueError, match="same nodes"):
        make_module().loss(Batch.from_data_list(days))


def test_gnn_tells_stations_apart_at_any_size_and_in_any_order():
    torch.manual_seed(0)
    gnn, small, large = GNN(1, 8, length_scale=8), USWeatherDataset(10)[0], USWeatherDataset(40)[0]
    together = gnn(Batch.from_data_list([small, large]))
    assert together.shape == (2, 8)
    assert relative_error(together, torch.cat([gnn(small), gnn(large)])) < 1e-5
    assert relative_error(gnn(large.subgraph(torch.randperm(40))), gnn(large)) < 1e-5
    # Without edges, only their positions can show which station read what.
    small.edge_index, small.edge_weight = PATH[:, :0], None
    swapped = small.clone()
    swapped.x = small.x.flip(0)
    assert relative_error(gnn(swapped), gnn(small)) > 0.05


def test_gnn_learns_more_than_the_mean_temperature_tells():
    torch.manual_seed(0)
    data = WeatherDataModule(snapshots=True, batch_size=127)
    backbone = GNN(1, 32, hidden=16, length_scale=8)
    module = LRGModule(backbone, NRLRGHead(32, beta=0.01, bias=True), "loo", lr=0.01)
    trainer = make_trainer(max_epochs=6, check_val_every_n_epoch=6)
    (untrained,) = trainer.validate(module, data, verbose=False)
    trainer.fit(module, data)
    inputs, targets = data.stations.inputs, data.stations.targets
    design = torch.stack([inputs.mean(1), torch.ones(365)], 1)
    errors = (design @ torch.linalg.lstsq(design[:255], targets[:255]).solution - targets)[255:310]
    assert trainer.callback_metrics["val_rmse"] < untrained["val_rmse"]
    assert trainer.callback_metrics["val_rmse"] < 0.85 * errors.square().mean().sqrt()


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_pyg_batches_follow_the_precision(precision):
    inputs, targets = arrays(dtype=torch.float32)
    days = snapshots(inputs, targets)
    module = make_module(backbone=GNN(1, WIDTH, hidden=8), dtype=torch.float32)
    make_trainer(precision=precision).fit(module, DataLoader(days, batch_size=41))
    with torch.autocast("cpu", enabled=precision == "bf16-mixed"):
        assert_fitted_on(module, Batch.from_data_list(days), targets)
    assert days[0].x.dtype == torch.float32
