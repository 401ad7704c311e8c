"""The objective "joint": a readout for each node trains with the backbone, and the head follows."""

import copy
import pickle

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from node_training import X, Y, assert_fitted, graphs, joint_module, node_module
from problems import relative_error, with_gaps
from sklearn.linear_model import Ridge
from torch_geometric.loader import DataLoader
from training import GRAPH, INPUTS, WIDTH, loader, make_module, make_trainer

from torch_nrlrg import NRLRGHead
from torch_nrlrg.backbones import MLP, RandomSigmoid
from torch_nrlrg.lightning import ArrayDataModule, GrowGraph, LRGModule

CHANNELS = with_gaps(torch.stack([Y, -100 * Y.roll(1, 1)], -1), 0.2)


def mlp():
    torch.manual_seed(0)
    return MLP(INPUTS, WIDTH, hidden=[8])


def weights(module):
    return torch.cat([parameter.detach().flatten() for parameter in module.backbone.parameters()])


@pytest.mark.parametrize("bias", [True, False])
def test_the_first_loss_is_the_error_of_a_pooled_ridge_fit_in_units_of_the_spread(bias):
    head = NRLRGHead(WIDTH, GRAPH, bias=bias, per_node=True)
    module = LRGModule(mlp(), head, "joint").double()
    rows, errors = module.features(X).detach().flatten(0, 1).numpy(), []
    for readings in CHANNELS.flatten(0, 1).T.numpy():
        x, y = rows[~np.isnan(readings)], readings[~np.isnan(readings)]
        spread = y.std() if bias else np.sqrt(np.mean(y**2))
        errors += [*(Ridge(fit_intercept=bias).fit(x, y).predict(x) - y) / spread]
    assert module.loss((X, CHANNELS)).item() == pytest.approx(np.mean(np.square(errors)), rel=1e-6)


def test_the_spread_is_that_of_all_batches_so_far():
    module, targets = joint_module(backbone=mlp()), CHANNELS.clone()
    targets[:5, :, 0], targets[:5, :, 1] = 0, torch.nan
    for batch in loader(X, targets, 5):
        assert module.loss(batch).isfinite()
    readings = targets.flatten(0, 1).numpy()
    expected = np.stack([np.nanmean(readings, 0), np.nanvar(readings, 0)])
    assert relative_error(module._joint.moments[1:], expected) < 1e-12


def test_a_loop_of_ones_own_learns_what_each_node_does_differently():
    module = joint_module(backbone=mlp())
    optimizer = torch.optim.Adam(module.parameters(), 0.05)
    targets, losses = X[..., 0] * torch.tensor([1, -1]).repeat(3), []
    for _ in range(100):
        optimizer.zero_grad()
        losses.append(module.loss((X, targets)))
        losses[-1].backward()
        optimizer.step()
    assert losses[0] > 0.9  # one readout for all nodes cannot serve both signs
    assert losses[-1] < losses[0] / 5
    module.head.set_graph(GRAPH[:5, :5])  # while the earlier losses are still held
    module.loss((X[:, :5], targets[:, :5])).backward()
    assert module._joint.layer.own_weight.grad.shape == (5, 1, WIDTH)


@pytest.mark.parametrize(("targets", "batch_size"), [(Y, 1), (CHANNELS, 16)])
def test_it_trains_on_graphs_and_refits_the_head(targets, batch_size):
    module, days = node_module("joint"), graphs(X[:20], targets[:20])
    before = weights(module)
    make_trainer().fit(module, DataLoader(days, batch_size))
    assert not torch.equal(weights(module), before)
    assert_fitted(module, days, targets[:20])


def test_training_does_not_depend_on_the_units_of_any_channel():
    trained = []
    for targets in (CHANNELS, CHANNELS * torch.tensor([1e-6, 1e4]) + torch.tensor([0, 273.15])):
        make_trainer().fit(module := joint_module(backbone=mlp()), loader(X, targets))
        trained.append(weights(module))
    assert relative_error(*trained) < 1e-6


def test_features_may_be_nan_at_a_gap():
    module, features = joint_module(backbone=torch.nn.Identity()), mlp().double()(X).detach()
    targets = with_gaps(Y, 0.2)
    features = features.masked_fill(targets.isnan()[..., None], torch.nan).requires_grad_()
    module.loss((features, targets)).backward()
    assert all(part.grad.isfinite().all() for part in (features, *module.parameters()))


def test_a_growing_run_resumes_as_if_it_had_not_stopped(tmp_path):
    def train(epochs, *callbacks, path=None):
        module = joint_module(graph=None, backbone=mlp())
        data = ArrayDataModule(X, CHANNELS, GRAPH, num_nodes=4, batch_size=14)
        trainer = make_trainer(GrowGraph({1: 5, 2: 6}), *callbacks, max_epochs=epochs)
        trainer.fit(module, data, ckpt_path=path)
        return module, trainer

    def stop(trainer, module):
        trainer.should_stop = trainer.current_epoch == 1

    train(4, LambdaCallback(on_train_epoch_end=stop))[1].save_checkpoint(tmp_path / "a.ckpt")
    whole, resumed = train(4)[0], train(4, path=tmp_path / "a.ckpt")[0]
    assert relative_error(weights(resumed), weights(whole)) < 1e-12
    assert resumed._joint.layer.own_weight.ne(0).flatten(1).all(1).tolist() == [True] * 6
    with torch.no_grad():
        assert_fitted(resumed, resumed.scaler(X[:28]), CHANNELS[:28])


@pytest.mark.parametrize(
    ("saved", "loaded"), [("joint", "joint"), ("joint", "cost"), ("cost", "joint")]
)
def test_a_checkpoint_predicts_and_trains_on_under_either_objective(saved, loaded, tmp_path):
    module, trainer = node_module(saved, graph=GRAPH[:5, :5], backbone=mlp()), make_trainer()
    trainer.fit(module, loader(X[:, :5], Y[:, :5]))
    trainer.save_checkpoint(path := tmp_path / "a.ckpt")
    again = LRGModule.load_from_checkpoint(path, weights_only=True, objective=loaded)
    for twin in (again, copy.deepcopy(again), pickle.loads(pickle.dumps(again))):
        assert torch.equal(twin(X[:, :5]), module(X[:, :5]))
    again.head.grow(GRAPH[5, :5])
    make_trainer().fit(again, loader(X, Y))
    assert not torch.equal(weights(again), weights(module))
    assert_fitted(again, X, Y)


def test_a_backbone_without_parameters_is_only_fitted():
    module = joint_module(backbone=RandomSigmoid(INPUTS, WIDTH))
    make_trainer().fit(module, loader(X, Y))
    assert_fitted(module, X, Y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make_module("joint"), "needs a head with per_node=True"),
        (lambda: joint_module(learn_penalties=True), "'joint' does not use them"),
        (lambda: joint_module(backbone=mlp()).loss((X, Y[:, :1])), r"\[41, 6\] or \[41, 6, C\]"),
        (lambda: joint_module(backbone=mlp()).loss((X[:, :5], Y[:, :5])), r"\[..., 6, 4\]"),
        (lambda: joint_module(graph=None, backbone=mlp()).loss((X[0], Y[0])), "graph with nodes"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
