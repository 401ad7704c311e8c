"""Lightning on the simulated accelerator, from float64 data, against the same run on the CPU."""

import os
import re
import runpy
from functools import cache
from pathlib import Path
from unittest.mock import patch

import lightning as L
import pytest
import torch
from accelerator import DEVICE
from device_training import CountLastStep, placed_on
from node_training import X, Y, graphs, joint_module, node_module
from problems import relative_error, with_gaps
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from training import GRAPH, INPUTS, WIDTH, OwnModule, arrays, loader, make_module, make_trainer

from torch_nrlrg import NRLRGHead
from torch_nrlrg.backbones import MLP, WindowGNN
from torch_nrlrg.lightning import RMSE, ArrayDataModule, GrowGraph, RefitHead, WindowDataModule

GAPS = with_gaps(Y, 0.1)
EXAMPLES = Path(__file__).parents[2] / "examples"


def growing_windows():
    module = joint_module()
    module.backbone = WindowGNN(1, 6, window=3, neighbours=1)
    module.head = NRLRGHead(6, bias=True, per_node=True)
    data = WindowDataModule(GAPS, GRAPH, window=3, num_nodes=5, batch_size=12)
    return module, data, GrowGraph({1: 6})


def graphs_in_a_plain_loader():
    return node_module(), DataLoader(graphs(X, GAPS), 21)


def learned_penalties():
    return make_module("holdout", learn_penalties=True), ArrayDataModule(*arrays())


def own_module():
    module = OwnModule()
    module.encoder[1].p = 0.0
    # On a device with float64, a batch is the module's to cast.
    module.encoder.register_forward_pre_hook(lambda _, inputs: inputs[0].float())
    return module, ArrayDataModule(*arrays()), RefitHead()


@cache
def on_cpu(setting):
    return trained(setting, "cpu")


def trained(setting, device):
    torch.manual_seed(0)
    module, data, *callbacks = setting()
    # Adam would take whole steps on gradients that are all rounding, as a ridge fit's bias has.
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), 0.1)
    trainer = make_trainer(*callbacks, num_sanity_val_steps=0, **placed_on(device))
    trainer.fit(module.float(), data)
    return module.head.W, *trainer.callback_metrics.values()


@pytest.mark.parametrize(
    "setting", [growing_windows, graphs_in_a_plain_loader, learned_penalties, own_module]
)
def test_a_fit_gives_the_results_of_the_cpu(setting, device):
    for result, expected in zip(trained(setting, device), on_cpu(setting), strict=True):
        assert relative_error(result.cpu(), expected) < 1e-3


def test_a_trained_module_serves_on_the_device(device):
    inputs, targets = arrays()
    module = make_module().float()
    make_trainer().fit(module, ArrayDataModule(inputs + 273.15, targets))
    expected, state = module(inputs + 273.15), module.state_dict()
    fresh = make_module().float().to(device)
    fresh.load_state_dict(state)
    for served in (module.to(device), fresh):
        predictions = served((inputs + 273.15).numpy())
        assert predictions.device == device
        assert relative_error(predictions.cpu(), expected.detach()) < 1e-4
        assert torch.equal(served.cpu().scaler.mean, state["scaler.mean"])


def test_a_metric_follows_its_module(device):
    metric = RMSE().to(device)
    metric.update(torch.zeros(2).to(device), torch.tensor([3.0, torch.nan]).to(device))
    assert metric.compute().item() == 3


def test_window_gnn_gives_the_features_and_gradients_of_the_cpu(device):
    def run(device):
        torch.manual_seed(0)
        backbone = WindowGNN(1, 8, window=3, neighbours=2).to(device)
        x = GAPS.float().unfold(0, 3, 1)[..., None].to(device).requires_grad_()
        edges = torch.triu(GRAPH).float().to_sparse()
        data = Data(x, edges.indices().to(device), edge_weight=edges.values().to(device))
        (features := backbone(data))[..., 3:].square().sum().backward()
        return features.detach().cpu(), x.grad.cpu()

    for result, expected in zip(run(device), run("cpu"), strict=True):
        assert relative_error(result, expected) < 1e-5


def test_a_joint_step_never_waits_for_the_device(device):
    days = graphs(X, GAPS)
    for day in days:
        day.train_mask = torch.arange(6) > 0
    module, counter = node_module("joint", backbone=MLP(INPUTS, WIDTH)).float(), CountLastStep()
    trainer = make_trainer(counter, max_epochs=1, limit_val_batches=0, **placed_on(device))
    trainer.fit(module, ArrayDataModule(days, batch_size=14))
    assert counter.counts.kernels > 0
    assert counter.counts.waits == 0


def test_a_refit_after_the_run_sends_only_tensors_on_the_device(tmp_path):
    """Like NCCL, this group of one process takes nothing from the CPU."""
    module, trainer = node_module(backbone=MLP(INPUTS, WIDTH)), make_trainer(**placed_on(DEVICE))
    trainer.fit(module, loader(X, Y))
    next(module.parameters()).data += 1
    sent = []

    def all_gather_object(values, value, group):
        values[:] = [value]

    group = type("Group", (), {"rank": lambda _: 0, "size": lambda _: 1})()
    with (
        patch("torch_nrlrg.lightning._refit.callback.group_of", lambda _: group),
        patch.multiple(
            torch.distributed,
            get_world_size=lambda _: 1,
            get_rank=lambda _: 0,
            all_gather_object=all_gather_object,
            all_reduce=lambda tensor, **_: sent.append(tensor.device),
        ),
    ):
        trainer.save_checkpoint(tmp_path / "a.ckpt")
    assert set(sent) == {DEVICE}
    assert module.device.type == module.head.W.device.type == "cpu"


@pytest.mark.parametrize(
    "name", ["forecast_weather", "lightning_end_to_end", "load_grow_serve", "pyg_gnn"]
)
@pytest.mark.parametrize("device", ["mps"], indirect=True)
def test_the_examples_run_without_float64(name, device, tmp_path, monkeypatch, capsys):
    def error_on(device):
        brief = {"max_epochs": 1, "limit_train_batches": 1, "num_sanity_val_steps": 0}
        quiet = {"enable_progress_bar": False, "enable_model_summary": False}
        options = brief | quiet | placed_on(device)
        with patch("lightning.Trainer", lambda **own: L.pytorch.Trainer(**own | options)):
            runpy.run_path(str(EXAMPLES / f"{name}.py"))
        return float(re.search(r"test RMSE: (\S+) °C", capsys.readouterr().out)[1])

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there
    assert error_on(device) == pytest.approx(error_on("cpu"), abs=0.011)


def test_a_module_on_the_device_takes_its_data_modules_own_inputs(device):
    module, data, _ = growing_windows()
    make_trainer(max_epochs=1).fit(module.float(), data)
    expected = module.eval()(data.latest())
    assert relative_error(module.to(device)(data.latest()).cpu(), expected) < 1e-4
