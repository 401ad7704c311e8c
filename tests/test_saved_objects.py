"""What an earlier release saved opens whole, and predicts the same."""

import copy
import subprocess
import sys

import pytest
import torch
from problems import FIXTURES, relative_error
from training import assert_fitted_on, make_trainer

from torch_nrlrg import NRLRGHead, Tuning
from torch_nrlrg.lightning import GrowGraph, LRGModule, RefitHead, WeatherDataModule


@pytest.fixture
def saved():
    return torch.load(FIXTURES / "format_1_objects.pt", weights_only=False)


def test_a_pickled_head_keeps_its_fit_and_its_scores(saved):
    head, features = saved["head"], saved["features"]
    assert relative_error(head(features), saved["head_predictions"]) < 1e-14
    assert isinstance(head.tuning, Tuning)
    assert head.tuning.scores.shape == (3, 2, 2)
    assert copy.deepcopy(head).tuning.method == "folds"
    assert "folds" in repr(head.tuning)
    assert relative_error(saved["solution"](features), saved["head_predictions"]) < 1e-6


def test_a_pickled_graph_places_newcomers(saved):
    edges = saved["graph"].edge_weights([0.5, 0.5])
    assert relative_error(edges, saved["edge_weights"]) < 1e-14
    assert saved["head"].grow(saved["graph"].extended([0.5, 0.5])).num_nodes == 8


def test_a_pickled_module_and_its_checkpoint_predict_the_same(saved):
    restored = LRGModule.load_from_checkpoint(FIXTURES / "format_1.ckpt", weights_only=True)
    for module in (saved["module"], restored.eval()):
        assert module.scaler.is_fitted
        assert relative_error(module(saved["inputs"]), saved["module_predictions"]) < 1e-12


@pytest.mark.parametrize("checkpoint", [None, FIXTURES / "format_1.ckpt"])
def test_training_goes_on_with_pickled_parts(saved, checkpoint):
    module, data, (refit, grow) = saved["module"], saved["data"], saved["callbacks"]
    assert (type(refit), type(grow), grow.schedule) == (RefitHead, GrowGraph, {1: 6})
    make_trainer(refit, max_epochs=3).fit(module.train(), data, ckpt_path=checkpoint)
    assert_fitted_on(module, *data.tensors("train"))


def test_pickled_weather(saved):
    assert saved["weather"].temperature.shape == (2, 2)
    assert saved["weather"].dates == ["2025-01-01", "2025-01-02"]


@pytest.mark.parametrize(
    ("module", "kind"), [("tuning.grid", Tuning), ("lightning._weather", WeatherDataModule)]
)
def test_a_moved_class_is_found_before_the_package_is_imported(module, kind):
    pickled = f"ctorch_nrlrg.{module}\n{kind.__name__}\n.".encode()
    code = f"import pickle; print(pickle.loads({pickled!r}).__module__)"
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True).strip() == kind.__module__
    )


@pytest.mark.parametrize("cost", ["paper", "kriging", "per_node"])
@pytest.mark.parametrize("pickled", [False, True])
def test_a_head_of_format_2_predicts_streams_and_grows_the_same(cost, pickled):
    case = torch.load(FIXTURES / "format_2.pt", weights_only=True)[cost]
    head, features = NRLRGHead(3), case["features"]
    head.load_state_dict(case["state_dict"])
    if pickled:
        head = torch.load(FIXTURES / "format_2_objects.pt", weights_only=False)["heads"][cost]
        assert isinstance(head.tuning, Tuning)
    assert head.node_names == case["node_names"]
    assert relative_error(head(features), case["predictions"]) < 1e-12
    assert relative_error(head.predict_std(features), case["std"]) < 1e-6
    head.partial_fit(features[:5], case["targets"][:5])
    head.grow_at([47, 8], covariates=case["covariates"])
    expected = case["later_predictions"]
    if cost == "kriging":  # the last saved node has no readings, and is no longer a parent
        without = copy.deepcopy(head).remove_nodes(9)
        expected[:, -1] = without(case["later_features"])[:, -1]
    assert relative_error(head(case["later_features"]), expected) < 1e-6


def test_a_forecaster_and_a_kriging_graph_of_format_2():
    saved = torch.load(FIXTURES / "format_2_objects.pt", weights_only=False)
    restored = LRGModule.load_from_checkpoint(FIXTURES / "format_2.ckpt", weights_only=True)
    for module in (saved["module"], restored.eval()):
        assert relative_error(module(saved["data"].latest()), saved["forecast"]) < 1e-5
    assert NRLRGHead(3, saved["graph"]).num_nodes == 10
    assert saved["kernel"] == saved["heads"]["kriging"].kernel


@pytest.mark.parametrize("cost", ["paper", "kriging", "per_node"])
@pytest.mark.parametrize("version", [3, 4])
def test_a_head_of_a_later_format_keeps_its_weights_sites_and_bands(cost, version):
    case = torch.load(FIXTURES / f"format_{version}.pt", weights_only=True)[cost]
    head, features = NRLRGHead(3), case["features"]
    head.load_state_dict(case["state_dict"])
    assert torch.equal(head.node_weight, case["node_weight"])
    assert relative_error(head(features), case["predictions"]) < 1e-12
    assert relative_error(head.predict_std(features), case["std"]) < 1e-6
    head.partial_fit(features, case["targets"])
    assert relative_error(head(features), case["later_predictions"]) < 1e-6
