"""What users of Lightning, of its twin package and of PyG take for granted."""

import warnings

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.trainer.connectors.data_connector import warning_cache
from node_training import X as NODE_X
from node_training import Y as NODE_Y
from node_training import assert_fitted, graphs, node_module
from problems import relative_error
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader, DenseDataLoader
from torch_geometric.transforms import ToDense
from training import (
    GRAPH,
    INPUTS,
    PENALTIES,
    WIDTH,
    arrays,
    assert_fitted_on,
    loader,
    make_module,
    make_trainer,
    reference_for,
)

from torch_nrlrg import NRLRGHead
from torch_nrlrg.backbones import MLP, RandomSigmoid, WindowGNN
from torch_nrlrg.lightning import (
    ArrayDataModule,
    GrowGraph,
    LRGModule,
    RefitHead,
    WindowDataModule,
)

X, Y = arrays()


def rmse(predictions, targets):
    return pytest.approx(np.sqrt(np.nanmean((predictions - np.asarray(targets)) ** 2)), rel=1e-6)


def predicted(module, inputs):
    return reference_for(module, X, Y)(module.features(inputs).detach())


def test_a_subclass_may_update_the_errors_in_a_step_of_its_own():
    class Shifted(LRGModule):
        def test_step(self, batch, batch_idx):
            self.errors.update(self(batch[0]) + 1, batch[1])

    module, trainer = make_module(), make_trainer()
    trainer.fit(module, loader(X, Y))
    module.__class__ = Shifted
    for rows in slice(20), slice(20, None):
        (result,) = trainer.test(module, loader(X[rows], Y[rows]), verbose=False)
        assert result["test_rmse"] == rmse(predicted(module, X[rows]) + 1, Y[rows])


def test_lightning_finds_no_hook_to_warn_of():
    warning_cache.clear()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "You have overridden")
        make_trainer(max_epochs=1).fit(make_module(), ArrayDataModule(X, Y))


def test_each_loader_gets_its_own_error_beside_that_of_all():
    module, trainer = make_module(), make_trainer()
    parts = [(X[:20], Y[:20]), (X[20:], Y[20:] + 5)]
    loaders = [loader(*part) for part in parts]
    trainer.fit(module, loader(X, Y), loaders)
    scores = dict(trainer.callback_metrics)
    results = trainer.test(module, loaders, verbose=False)
    for number, (inputs, targets) in enumerate(parts):
        expected = rmse(predicted(module, inputs), targets)
        assert scores[f"val_rmse/dataloader_idx_{number}"] == expected
        assert results[number][f"test_rmse/dataloader_idx_{number}"] == expected
    of_all = rmse(predicted(module, X), torch.cat([Y[:20], Y[20:] + 5]))
    assert scores["val_rmse"] == of_all
    assert trainer.callback_metrics["test_rmse"] == of_all


def test_a_subclass_may_replace_the_epoch_hooks():
    class Collecting(LRGModule):
        def on_validation_epoch_start(self):
            self.seen = None

        def on_validation_epoch_end(self):
            self.seen = self.trainer.callback_metrics["val_rmse"]

    parts = make_module()
    module = Collecting(parts.backbone, parts.head, lr=0.05)
    make_trainer().fit(module, loader(X, Y), loader(X, Y))
    assert module.seen == rmse(predicted(module, X), Y)


PRECISIONS = ["64-true", "32-true", "bf16-mixed", "bf16-true", "16-mixed", "16-true"]


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize(
    ("objective", "clipping"), [("cost", "value"), ("joint", "norm"), (None, "value")]
)
def test_every_precision_with_clipping(precision, objective, clipping):
    torch.manual_seed(0)
    backbone = MLP(INPUTS, WIDTH, hidden=[8]) if objective else RandomSigmoid(INPUTS, WIDTH)
    module = node_module(objective or "cost", backbone=backbone, lr=0.01).float()
    before = torch.cat([weights.flatten() for weights in backbone.state_dict().values()])
    options = {"precision": precision}
    if precision == "16-mixed":  # as on a GPU; for a CPU, Lightning would take bfloat16
        options = {"plugins": MixedPrecision(precision, "cpu", torch.amp.GradScaler("cpu", 256))}
    trainer = make_trainer(gradient_clip_val=0.5, gradient_clip_algorithm=clipping, **options)
    rows = loader(NODE_X, NODE_Y + 273.15)
    trainer.fit(module, rows, rows)
    after = torch.cat([weights.flatten() for weights in backbone.state_dict().values()])
    assert (0.02 if objective else -1) < (after - before).abs().max() < 0.1  # six steps of 0.01
    assert trainer.global_step == 6
    assert module.head.num_samples == 41
    assert trainer.callback_metrics["val_rmse"] < NODE_Y.var(0).mean().sqrt()


@pytest.mark.parametrize(
    "when", [{"save_on_train_epoch_end": True}, {"save_on_train_epoch_end": False}]
)
def test_a_resumed_run_with_workers_goes_on_with_the_next_shuffle(when, tmp_path):
    def rows_seen(epochs, *callbacks, workers=0, path=None):
        seen = []
        note = LambdaCallback(on_train_batch_start=lambda *args: seen.append(args[2][1]))
        data = ArrayDataModule(X, Y, batch_size=14, num_workers=workers)
        trainer = make_trainer(note, *callbacks, max_epochs=epochs, num_sanity_val_steps=0)
        trainer.fit(make_module(), data, ckpt_path=path)
        return torch.stack(seen)

    first = rows_seen(1, ModelCheckpoint(tmp_path, "a", **when))
    resumed = rows_seen(2, workers=1, path=tmp_path / "a.ckpt")
    assert torch.equal(torch.cat([first, resumed]), rows_seen(2))


@pytest.mark.parametrize(("saved", "loaded"), [(True, False), (True, True), (False, True)])
def test_a_checkpoint_loads_whether_or_not_the_backbone_is_compiled(saved, loaded, tmp_path):
    def compiled():
        return torch.compile(make_module().backbone, backend="eager")

    module, trainer = make_module(), make_trainer()
    trainer.fit(module, loader(X, Y))
    expected = module(X)
    if saved:
        module.backbone = torch.compile(module.backbone, backend="eager")
    trainer.save_checkpoint(path := tmp_path / "a.ckpt")
    again = LRGModule.load_from_checkpoint(path, **{"backbone": compiled()} if loaded else {})
    with torch.compiler.set_stance("force_eager"):
        assert torch.equal(again(X), expected)


class Days(LightningDataModule):
    def __init__(self, *loaders):
        super().__init__()
        self.loaders = loaders

    def train_dataloader(self):
        return self.loaders[0]

    def val_dataloader(self):
        return self.loaders[1]

    def test_dataloader(self):
        return self.loaders[2]


@pytest.mark.parametrize("in_data_module", [False, True])
def test_each_stage_takes_the_readings_of_its_mask(in_data_module):
    targets, part = torch.stack([NODE_Y, -NODE_Y], -1), (torch.arange(41 * 6) % 5).view(41, 6)
    masks = {"train": part < 3, "val": part == 3, "test": part == 4}
    days = graphs(NODE_X, targets)
    for number, day in enumerate(days):
        day.update({f"{stage}_mask": mask[number] for stage, mask in masks.items()})
    kept = {stage: targets.where(mask[..., None], torch.nan) for stage, mask in masks.items()}
    rows = {"train": slice(28), "val": slice(28, 34), "test": slice(34, 41)}

    def data(days):
        if in_data_module:
            return ArrayDataModule(days, standardize=False)
        return Days(*(DataLoader(days[part], 28) for part in rows.values()))

    module, trainer = node_module(), make_trainer()
    trainer.fit(module, data(days))
    scores = dict(trainer.callback_metrics) | trainer.test(module, data(days), verbose=False)[0]
    make_trainer().fit(with_gaps := node_module(), data(graphs(NODE_X, kept["train"])))
    assert relative_error(module.head.W, with_gaps.head.W) < 1e-9
    reference = assert_fitted(module, days[:28], kept["train"][:28])
    for stage in ("val", "test"):
        features = torch.stack([module.features(day).detach() for day in days[rows[stage]]])
        assert scores[f"{stage}_rmse"] == rmse(reference(features), kept[stage][rows[stage]])


def test_the_padding_of_a_dense_graph_is_a_gap():
    day = ToDense(6)(graphs(NODE_X, NODE_Y)[0].subgraph(torch.arange(4)))
    module = node_module(backbone=MLP(INPUTS, WIDTH))
    targets = module.features_and_targets(next(iter(DenseDataLoader([day]))))[1]
    assert targets.isnan().tolist() == [[False] * 4 + [True] * 2]


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"train_mask": torch.arange(6)}, "train_mask must hold a bool"),
        ({"train_mask": torch.ones(6, 10, dtype=torch.bool)}, "train_mask must hold a bool"),
        ({"n_id": torch.tensor([2, 0, 1, 3, 4, 5])}, "n_id shows sampled or reordered"),
        ({"n_id": torch.arange(4)}, "n_id shows sampled or reordered"),
    ],
)
def test_other_masks_and_orders_are_refused_by_name(attributes, message):
    day = graphs(NODE_X, NODE_Y)[0].update(attributes)
    with pytest.raises(ValueError, match=message):
        node_module().loss(Batch.from_data_list([day, day]))


def test_n_id_is_checked_for_shared_features_and_accepted_in_order():
    day = graphs(NODE_X, NODE_Y)[0]
    numbered = Batch.from_data_list([day.clone().update({"n_id": torch.arange(6)})] * 2)
    assert node_module().loss(numbered) == node_module().loss(Batch.from_data_list([day] * 2))
    with pytest.raises(ValueError, match="n_id"):
        make_module().loss(day.update({"n_id": torch.arange(6).flip(0)}))


def test_backbones_get_directed_edges_as_given_while_the_graph_grows():
    one_way, seen = torch.triu(GRAPH), []
    data = WindowDataModule(NODE_Y, one_way, window=3, num_nodes=4, batch_size=32)
    module = node_module("joint", graph=None, backbone=WindowGNN(1, WIDTH, window=3))
    note = LambdaCallback(on_train_batch_start=lambda *args: seen.append(args[2][0]))
    make_trainer(note, GrowGraph({1: 6})).fit(module, data)
    assert [graph.num_nodes for graph in seen] == [4, 6]
    for graph in (*seen, data.latest(), data.graph):
        edges = torch.zeros(graph.num_nodes, graph.num_nodes, dtype=torch.float64)
        edges[tuple(graph.edge_index)] = graph.edge_weight
        assert torch.equal(edges, one_way[: graph.num_nodes, : graph.num_nodes])


def test_window_gnn_does_not_make_python_repeat_other_warnings():
    backbone, windows = WindowGNN(1, 8, window=4), Data(torch.ones(2, 6, 4, 1), GRAPH.nonzero().T)
    with warnings.catch_warnings(record=True, action="default") as shown:
        for _ in range(3):
            warnings.warn("once for each place", stacklevel=1)
            backbone(windows)
    assert len(shown) == 1


class Twin(pl.LightningModule):
    """A module of the package pytorch_lightning, whose classes are not those of lightning."""

    def __init__(self, nodes=6):
        super().__init__()
        self.features = make_module().backbone
        self.head = NRLRGHead(WIDTH, GRAPH[:nodes, :nodes], **PENALTIES)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return 2 * batch[0], batch[1]

    def features_and_targets(self, batch):
        return self.features(batch[0]), batch[1]

    def training_step(self, batch, batch_idx):
        return self.head.cost(*self.features_and_targets(batch))

    def test_step(self, batch, batch_idx):
        return self.head(self.features(batch[0]))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


class TwinData(pl.LightningDataModule):
    def train_dataloader(self):
        return loader(X, Y, shuffle=True)

    test_dataloader = train_dataloader


def twin_trainer(*callbacks):
    quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    options = dict.fromkeys(quiet, False) | {"accelerator": "cpu", "max_epochs": 2}
    return pl.Trainer(callbacks=[*callbacks, RefitHead()], **options)


@pytest.mark.parametrize("stage", ["fit", "test"])
def test_the_refit_under_pytorch_lightning(stage):
    getattr(twin_trainer(), stage)(module := Twin(), TwinData())
    assert_fitted_on(module, 2 * X, Y)


def test_the_graph_grows_under_pytorch_lightning():
    data = ArrayDataModule(X, Y, GRAPH, num_nodes=4)
    twin_trainer(GrowGraph({1: 6})).fit(module := Twin(4), data)
    assert_fitted_on(module, 2 * X[:28], Y[:28])


@pytest.mark.parametrize(
    "callback", [pl.callbacks.StochasticWeightAveraging(0.01), pl.callbacks.EMAWeightAveraging()]
)
def test_averaging_the_whole_module_is_refused_under_pytorch_lightning(callback):
    with pytest.raises(ValueError, match="Average the backbone alone"):
        twin_trainer(callback).fit(Twin(), TwinData())


def test_several_training_loaders_are_refused_under_pytorch_lightning():
    with pytest.raises(ValueError, match="one training loader"):
        twin_trainer().fit(Twin(), pl.utilities.CombinedLoader([loader(X, Y), loader(X, Y)]))
