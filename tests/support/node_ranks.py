"""What test_node_ranks.py runs both on two gloo processes and on one.

Usage: node_ranks.py RANK FOLDER. The results go to FOLDER/RANK.pt.
"""

import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from node_problems import node_head, node_problem

X, T, A = node_problem(channels=2)
GAPS = torch.cat([T[:13], node_problem(channels=2, gaps=0.3)[1][13:]])
# The targets, and where the second rank's rows begin.
CASES = {"complete": (T, 13), "gaps on one rank": (GAPS, 13), "an empty shard": (GAPS, 20)}


def results(case, group=None):
    """Gradients are averaged over the ranks, as DDP does."""
    targets, cut = CASES[case]
    rows = torch.arange(20)
    rows = rows if group is None else rows.tensor_split([cut])[dist.get_rank()]
    head = node_head(X, A, bias=True, bias_beta=0.1, pooling=0.3)
    mixing = torch.eye(4, dtype=torch.float64, requires_grad=True)
    pooling = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    features = (X[rows] @ mixing).tanh()
    cost = head.cost(features, targets[rows], group=group)
    solution = head.solve(features, targets[rows], pooling=pooling, group=group)
    (cost + solution(X[:2]).square().mean()).backward()
    gradient = torch.cat([mixing.grad.flatten(), pooling.grad[None]])
    if group is not None:
        dist.all_reduce(gradient)
        gradient /= 2
    batches = [(X[part], targets[part], part + 1) for part in rows.split(5) if len(part)]
    head.fit_batches(batches, group=group)
    squares, count = head.state_dict()["node_squares"], torch.tensor(head.num_samples)
    found = [cost.detach(), gradient, head(X), squares, count]
    head.tune_batches(batches, alphas=[0.1, 10], betas=[0.1], tie=0, loss="mae", group=group)
    return [*found, head(X), head.predict_std(X), head.tuning.scores.nan_to_num()]


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=60), world_size=2, rank=rank)
    torch.save({case: results(case, dist.group.WORLD) for case in CASES}, folder / f"{rank}.pt")
    dist.destroy_process_group()
