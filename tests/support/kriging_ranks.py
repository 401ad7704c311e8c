"""What test_kriging_gradients.py runs both on two gloo processes and on one.

Usage: kriging_ranks.py RANK FOLDER. The results go to FOLDER/RANK.pt.
"""

import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from kriging_problems import stations


def results(cut, group=None):
    """The second rank's rows begin at ``cut``."""
    problem, rows = stations(channels=2), torch.arange(20)
    if group is not None:
        rows = rows.tensor_split([cut])[dist.get_rank()]
    head, targets = problem.head(slice(8), bias=True), problem.targets[rows, :8]
    scales = torch.ones(5, dtype=torch.float64, requires_grad=True)
    features = (problem.features[rows] * scales[:4]).tanh()
    cost = head.cost(features, targets, group=group)
    solution = head.solve(features, targets, alpha=scales[4], group=group)
    (cost + solution(problem.features).square().mean()).backward()
    if group is not None:
        dist.all_reduce(scales.grad.div_(2))  # the average, as under DDP
    batches = [(problem.features[rows], targets, rows + 1)] if len(rows) else []
    problem.join(head.fit_batches(batches, group=group), 8)
    return [cost.detach(), scales.grad, head(problem.features)]


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "store").as_uri(), timedelta(seconds=60), 2, rank)
    torch.save({cut: results(cut, dist.group.WORLD) for cut in (18, 20)}, folder / f"{rank}.pt")
    dist.destroy_process_group()
