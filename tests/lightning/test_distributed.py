"""Two real gloo processes on loopback against one process. They are launched once."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ranks
import torch
from loaders import ALL, KINDS
from problems import relative_error
from ranks import X, Y
from training import GRAPH, OwnModule, arrays, assert_fitted_on, make_module, reference_for

from torch_nrlrg.lightning import LRGModule

LOOPBACK = {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    processes = [
        subprocess.Popen(
            [sys.executable, ranks.__file__, str(rank), folder],
            env=os.environ | LOOPBACK | {"LOCAL_RANK": str(rank)},
            cwd=folder,
        )
        for rank in range(2)
    ]
    try:
        assert [process.wait(600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return folder


def outcomes(folder, job):
    return [torch.load(folder / f"{rank}.pt", weights_only=True)[job] for rank in range(2)]


def results(folder, job):
    for outcome in (both := outcomes(folder, job)):
        assert not isinstance(outcome, str), outcome
    return both


@pytest.mark.parametrize("job", ranks.STEPS)
def test_uneven_shards_give_the_gradients_and_w_of_one_process(job, folder, tmp_path):
    alone = ranks.JOBS[job](tmp_path)
    for result in results(folder, job):
        assert relative_error(result["loss"], alone["loss"]) < 1e-6
        assert relative_error(result["W"], alone["W"]) < 1e-6
        for gradient, expected in zip(result["gradients"], alone["gradients"], strict=True):
            assert relative_error(gradient, expected) < 1e-6


def test_padded_rows_are_neither_fitted_nor_scored(folder):
    module = LRGModule.load_from_checkpoint(folder / "padded.ckpt", weights_only=True)
    inputs, targets = arrays(17, seed=1)
    reference = reference_for(module, X, Y[:, :5])
    errors = reference(module.features(inputs).detach()) - targets[:, :5].numpy()
    for result in results(folder, "padded"):
        assert relative_error(result["W"], reference.W) < 1e-9
        for name in ("val_rmse", "test_rmse"):
            assert result[name] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-6)


def test_their_checkpoint_grows_in_one_process_with_targets_in_data_set_order(folder):
    module = LRGModule.load_from_checkpoint(folder / "padded.ckpt", weights_only=True)
    module.head.grow(GRAPH[5, :5], Y[:, 5])
    assert_fitted_on(module, X, Y, 1e-6)


@pytest.mark.parametrize("job", ["growing", "per_node", "joint", "kriged"])
def test_a_growing_run_with_gaps_equals_that_of_one_process(job, folder, tmp_path):
    alone = ranks.JOBS[job](tmp_path)
    for result in results(folder, job):
        assert relative_error(result["W"], alone["W"]) < 1e-6
        assert relative_error(result["val_rmse"], alone["val_rmse"]) < 1e-6


def test_predictions_are_written_once_each_in_order(folder):
    results(folder, "predicting")
    module = LRGModule.load_from_checkpoint(folder / "predicting.ckpt", weights_only=True)
    expected = reference_for(module, X[:28], Y[:28])(module.features(X[34:]))
    assert relative_error(np.load(folder / "predictions.npy"), expected) < 1e-9


def test_all_rows_pass_through_the_same_running_statistics(folder):
    for state in results(folder, "batch_norm"):
        module = OwnModule()
        module.load_state_dict(state)
        assert_fitted_on(module, X, Y)


@pytest.mark.parametrize("name", ranks.LOADERS)
def test_each_kind_of_loader_gives_its_rows_or_is_refused_before_the_first_step(name, folder):
    kind = KINDS[name]
    for result in results(folder, name):
        if isinstance(kind.rows, str):
            assert kind.rows in result["refusal"]
            assert result["steps"] == 0
            continue
        assert result["refusal"] is None
        assert torch.equal(*result["seen"])
        # Both ranks train on the whole stream. Lightning discards a subclass of SequentialSampler.
        rows = {"stream": 2 * ALL, "sampler subclass": ALL}.get(name, kind.rows)
        (module := OwnModule()).load_state_dict(result["state"])
        assert_fitted_on(module, kind.scale * X[rows], Y[rows])


def test_the_users_own_batches_are_put_in_order_across_the_ranks(folder):
    for state in results(folder, "buckets"):
        (module := make_module()).load_state_dict(state)
        module.head.grow(GRAPH[5, :5], Y[:, 5])
        assert_fitted_on(module, X, Y, 1e-6)


def test_plain_ddp_leaves_each_rank_its_own_fit(folder):
    for rank, (state, predictions) in enumerate(results(folder, "plain_ddp")):
        (module := make_module()).load_state_dict(state)
        assert_fitted_on(module, X, Y[:, : 5 + rank])
        for predicted in predictions:
            assert relative_error(predicted, module(X)) < 1e-12


def test_the_recipe_for_a_sharded_backbone(folder):
    alone = make_module()
    alone.loss((X[:40], Y[:40])).backward()
    for gradients, backbone, head in results(folder, "sharded"):
        for gradient, parameter in zip(gradients, alone.parameters(), strict=True):
            assert relative_error(gradient, parameter.grad) < 1e-6
        module = make_module()
        module.backbone.load_state_dict(backbone)
        module.head.load_state_dict(head)
        assert_fitted_on(module, X[:40], Y[:40])


def test_the_traffic_of_a_step_does_not_grow_with_the_batch(folder):
    for small, large in results(folder, "traffic"):
        assert small
        assert small == large


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ("other_graphs", "all ranks must have the same graph"),
        ("other_fitted_graphs", "all ranks must have the same graph"),
        ("one_bad_batch", "features must be finite"),
        ("one_small_graph", "graph 0 of the batch has 5"),
        ("nothing_to_train", "Use devices=1"),
    ],
)
def test_every_rank_gets_the_error(job, message, folder):
    for outcome in outcomes(folder, job):
        assert message in outcome.splitlines()[-1]


def test_forked_and_spawned_processes_leave_the_callers_head_fitted(tmp_path):
    script = Path(ranks.__file__).with_name("launched.py")
    command = [sys.executable, script, tmp_path]
    subprocess.run(command, check=True, timeout=600, env=os.environ | LOOPBACK, cwd=tmp_path)
    paths = list(tmp_path.glob("*.ckpt"))
    assert len(paths) == 3
    for path in paths:
        module = LRGModule.load_from_checkpoint(path, weights_only=True)
        assert_fitted_on(module, X[:28], Y[:28])
        assert module(X).shape == Y.shape  # which would warn if the fit named other weights
