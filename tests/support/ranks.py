"""Jobs that test_distributed.py runs both on two gloo processes and on one.

Usage: ranks.py RANK FOLDER. Each job's result, or its error, goes to FOLDER/RANK.pt.
"""

import sys
import traceback
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest.mock import patch

import node_training
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from lightning.pytorch.callbacks import LambdaCallback
from loaders import KINDS, train
from problems import with_gaps
from torch.distributed.fsdp import fully_shard
from training import GRAPH, INPUTS, WIDTH, OwnModule, arrays, loader, make_module, make_trainer

from torch_nrlrg.backbones import MLP, RandomSigmoid
from torch_nrlrg.graph import kriging_graph
from torch_nrlrg.lightning import ArrayDataModule, GrowGraph, RefitHead
from torch_nrlrg.lightning._command import _Writer

X, Y = arrays()
GAPS = with_gaps(arrays(channels=(2,))[1], 0.2)
STEPS = {
    "cost": ("cost", Y, 28),
    "holdout": ("holdout", Y, 28),
    "loo": ("loo", Y, 28),
    "loo, channels": ("loo", arrays(channels=(2,))[1], 28),
    "cost, gaps": ("cost", GAPS, 28),
    "holdout, gaps": ("holdout", GAPS, 28),
    "cost, gaps on one rank": ("cost", torch.cat([Y[:28], with_gaps(Y[28:], 0.3)]), 28),
    "cost, an empty shard": ("cost", Y, 41),
    "loo, an empty shard": ("loo", Y, 41),
}


def trainer_for(*callbacks, **options):
    if dist.is_initialized():
        options |= {"strategy": "ddp", "devices": 2}
    return make_trainer(*callbacks, **options)


def step(name, folder):
    """One step on uneven shards that each rank loads for itself."""
    objective, targets, cut = STEPS[name]
    if dist.is_initialized():
        rows = torch.arange(41).tensor_split([cut])[dist.get_rank()]
    elif objective == "holdout":  # the ranks hold out the last 7 of 28 and the last 3 of 13
        rows = torch.tensor([*range(21), *range(28, 38), *range(21, 28), *range(38, 41)])
    else:
        rows = torch.arange(41)
    module, result = make_module(objective, learn_penalties=objective != "cost"), {}

    def record(trainer, module, optimizer):
        result["gradients"] = [parameter.grad.clone() for parameter in module.parameters()]

    callback = LambdaCallback(on_before_optimizer_step=record)
    trainer = trainer_for(callback, max_epochs=1, use_distributed_sampler=False)
    trainer.fit(module, torch.utils.data.DataLoader([(X[rows], targets[rows])], batch_size=None))
    return result | {"W": module.head.W, "loss": trainer.callback_metrics["train_loss"]}


def padded(folder):
    """Lightning's own sampler, which shuffles, and pads 41 training and 17 other rows."""
    module, trainer = make_module(graph=GRAPH[:5, :5]), trainer_for()
    inputs, targets = arrays(17, seed=1)
    others = loader(inputs, targets[:, :5], 4)
    trainer.fit(module, loader(X, Y[:, :5], 21, shuffle=True), others)
    result = {"val_rmse": trainer.callback_metrics["val_rmse"], "W": module.head.W}
    trainer.save_checkpoint(folder / "padded.ckpt")
    return result | trainer.test(module, others, verbose=False)[0]


def growing(folder):
    return grown(make_module(graph=None), X, GAPS, GRAPH)


def grown(module, *source):
    """The ranks share each batch unevenly."""
    data = ArrayDataModule(*source, num_nodes=4, batch_size=13, split=(0.66, 0.17))
    trainer = trainer_for(GrowGraph({1: 5, 2: 6}), max_epochs=3)
    trainer.fit(module, data)
    return {"W": module.head.W, "val_rmse": trainer.callback_metrics["val_rmse"]}


def predicting(folder):
    """Without parameters, the head is fitted and its predictions written by both ranks."""
    module = make_module(backbone=RandomSigmoid(INPUTS, WIDTH))
    trainer = trainer_for(_Writer(folder / "predictions.npy"))
    trainer.predict(module, ArrayDataModule(X, Y, batch_size=2))
    trainer.save_checkpoint(folder / "predicting.ckpt")


def nothing_to_train(folder):
    trainer_for().fit(make_module(backbone=RandomSigmoid(INPUTS, WIDTH)), loader(X, Y))


def batch_norm(folder):
    module = OwnModule()
    trainer_for(RefitHead()).fit(module, loader(X, Y, 21, shuffle=True), loader(X, Y))
    return module.state_dict()


def traffic(folder):
    """The sizes of the tensors that a step sends, for two sizes of batch."""
    sizes = []
    for rows in (30, 3000):
        with patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce:
            for objective in ("cost", "holdout", "loo"):
                module = make_module(objective)
                module.trainer = trainer_for()
                module.trainer.strategy.setup_environment()
                module.loss(arrays(rows)).backward()
        sizes.append([call.args[0].numel() for call in reduce.call_args_list])
    return sizes


def other_graphs(folder):
    module = make_module(graph=GRAPH * (1 + dist.get_rank()))
    trainer_for().fit(module, loader(X, Y, 21))


def other_fitted_graphs(folder):
    nodes = 5 + dist.get_rank()
    module = make_module(graph=GRAPH[:nodes, :nodes])
    module.head.fit(module.features(X), Y[:, :nodes])
    trainer_for().fit(module, loader(X, Y[:, :nodes], 21), loader(X, Y[:, :nodes]))


def one_bad_batch(folder):
    inputs = X.clone()
    inputs[0] = torch.nan
    trainer_for().fit(make_module(), loader(inputs, Y, 21, sampler=range(41)))


LOADERS = [
    *("shuffled", "loader subclass", "weighted", "subset", "list of rows", "sampler subclass"),
    *("sampler with a counter", "stream", "varying rows", "one-shot stream", "list of loaders"),
]


def loader_kind(name, folder):
    module, refusal = train(KINDS[name], trainer_for, RefitHead())
    seen = [None, None]
    if refusal is None:
        seen = [torch.cat(run.seen) for run in (module, train(KINDS[name], trainer_for)[0])]
    return {
        "state": module.state_dict(),
        "refusal": refusal,
        "steps": len(module.seen),
        "seen": seen,
    }


def buckets(folder):
    """Each rank is dealt whole batches, whose rows are spread over the data set."""
    module = make_module(graph=GRAPH[:5, :5])
    batches = [range(start, 41, 4) for start in range(4)]
    rows = torch.utils.data.DataLoader(
        torch.utils.data.TensorDataset(X, Y[:, :5]), batch_sampler=batches
    )
    trainer_for(RefitHead(rows), max_epochs=1).fit(module, loader(X, Y[:, :5], 21))
    return module.state_dict()


def plain_ddp(folder):
    """Each rank has a fit of its own, on a graph of its own size."""
    module, nodes = make_module(graph=None), 5 + dist.get_rank()
    module.head.set_graph(GRAPH[:nodes, :nodes]).fit(module.features(X), Y[:, :nodes])
    wrapped = torch.nn.parallel.DistributedDataParallel(module)
    wrapped(X).sum().backward()
    compiled = torch.compile(module, backend="eager", fullgraph=True)
    exported = torch.export.export(module, (X,)).module()
    return module.state_dict(), [model(X).detach() for model in (wrapped, compiled, exported)]


def sharded(folder):
    """The recipes in docs/training.md."""
    module, rows = make_module(), slice(20 * dist.get_rank(), 20 * dist.get_rank() + 20)
    backbone, head, world = fully_shard(module.backbone), module.head, dist.group.WORLD
    head.cost(backbone(X[rows]), Y[rows], group=world).backward()
    gradients = [parameter.grad.full_tensor() for parameter in backbone.parameters()]
    head.fit_batches(((backbone(x), y) for x, y in loader(X[rows], Y[rows])), group=world)
    backbone.reshard()
    dcp.save(backbone.state_dict(), checkpoint_id=folder / "backbone")
    restored = MLP(INPUTS, WIDTH, hidden=[8]).double()
    dcp.load(restored.state_dict(), checkpoint_id=folder / "backbone")
    return gradients, restored.state_dict(), head.state_dict()


def per_node(folder):
    days = node_training.graphs(node_training.X, with_gaps(node_training.Y, 0.2))
    return grown(node_training.node_module(graph=None), days, None, GRAPH)


def joint(folder):
    targets = with_gaps(torch.stack([node_training.Y, -node_training.Y], -1), 0.2)
    days = node_training.graphs(node_training.X, targets)
    return grown(node_training.joint_module(graph=None), days, None, GRAPH)


def kriged(folder):
    return grown(make_module(graph=None), X, GAPS, kriging_graph(X[:6, :2], 3, metric="euclidean"))


def one_small_graph(folder):
    day = node_training.graphs(node_training.X, node_training.Y)[0].subgraph(
        torch.arange(6 - dist.get_rank())
    )
    days = torch.utils.data.DataLoader([day], batch_size=None, collate_fn=lambda day: day)
    trainer_for(use_distributed_sampler=False).fit(node_training.node_module(), days)


JOBS = {name: partial(loader_kind, name) for name in LOADERS}
JOBS |= {name: partial(step, name) for name in STEPS} | {
    job.__name__: job
    for job in (
        *(padded, growing, predicting, batch_norm, traffic, plain_ddp, sharded),
        *(buckets, per_node, joint, kriged, one_small_graph),
        *(other_graphs, other_fitted_graphs, one_bad_batch, nothing_to_train),
    )
}

if __name__ == "__main__":
    rank, folder, results = int(sys.argv[1]), Path(sys.argv[2]), {}
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=60), world_size=2, rank=rank)
    for name, job in JOBS.items():
        try:
            results[name] = job(folder)
        except Exception:
            results[name] = traceback.format_exc()
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()
