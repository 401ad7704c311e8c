"""Each network's epochs and learning rate, chosen on validation steps by one search."""

from dataclasses import replace
from functools import cache

import torch
from contenders import NETWORKS, Schedule, UnderHead, UnderLinear, WithEmbeddings

START = Schedule(12, 0.015)

# What `search` finds. They are kept here so that the other sections run alone.
CHOSEN = {
    "Los-loop": {
        UnderLinear: Schedule(12, 0.03),
        WithEmbeddings: Schedule(12, 0.03),
        UnderHead: Schedule(12, 0.0075),
    },
    "NOAA": {
        UnderLinear: Schedule(12, 0.03),
        WithEmbeddings: Schedule(12, 0.03),
        UnderHead: Schedule(3, 0.015),
    },
}


def search(task):
    task = task.for_validation()
    print(f"\n### {task.name}: validation RMSE\n\n| | epochs | lr | RMSE |\n|---|---|---|---|")
    for name, network in NETWORKS.items():
        best = _descend(task, name, network)
        print(f"| **{name}** | **{best.epochs}** | **{best.lr:g}** | |", flush=True)


def _descend(task, name, network):
    """Halve or double the learning rate for as long as that helps, and then the epochs."""
    training, validation = task.windows()

    @cache
    def error(schedule):
        torch.manual_seed(0)
        rmse = validation.rmse(network(task, training).fit(schedule))
        print(f"| {name} | {schedule.epochs} | {schedule.lr:g} | {rmse:.3f} |", flush=True)
        return rmse

    best = START
    for neighbours in (
        lambda at: [replace(at, lr=at.lr / 2), replace(at, lr=at.lr * 2)],
        lambda at: [replace(at, epochs=max(1, at.epochs // 2)), replace(at, epochs=at.epochs * 2)],
    ):
        while (better := min([best, *neighbours(best)], key=error)) != best:
            best = better
    return best
