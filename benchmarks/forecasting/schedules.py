"""Each network's epochs, learning rate and neighbours, chosen on validation steps by one search."""

import math
from dataclasses import replace
from functools import cache

import torch
from contenders import (
    NETWORKS,
    Schedule,
    UnderAbsoluteError,
    UnderCost,
    UnderJoint,
    UnderLinear,
    UnderNodeLinear,
    WithEmbeddings,
)

START = Schedule(12, 0.015, 12)

# What `search` finds. They are kept here so that the other sections run alone.
CHOSEN = {
    "Los-loop": {
        UnderLinear: Schedule(12, 0.015, 12),
        WithEmbeddings: Schedule(12, 0.0075, 12),
        UnderNodeLinear: Schedule(12, 0.015, 12),
        UnderJoint: Schedule(12, 0.06, 12),
        UnderCost: Schedule(12, 0.015, 12),
        UnderAbsoluteError: Schedule(24, 0.03, 12),
    },
    "NOAA": {
        UnderLinear: Schedule(12, 0.03, 12),
        WithEmbeddings: Schedule(12, 0.06, 12),
        UnderNodeLinear: Schedule(48, 0.12, 12),
        UnderJoint: Schedule(12, 0.06, 12),
        UnderCost: Schedule(12, 0.015, 12),
        UnderAbsoluteError: Schedule(12, 0.0075, 12),
    },
}


def search(task):
    task = task.for_validation()
    print(f"\n### {task.name}: validation RMSE, or MAE where that is the loss\n")
    print("| | epochs | lr | neighbours | error |\n|---|---|---|---|---|")
    for name, network in NETWORKS.items():
        best = _descend(task, name, network)
        print(f"| **{name}** | {_cells(best)} | |", flush=True)


def _cells(schedule):
    return f"{schedule.epochs} | {schedule.lr:g} | {schedule.neighbours}"


def _descend(task, name, network):
    """Halve or double the learning rate for as long as that helps; then neighbours and epochs."""
    training, validation = task.windows()

    @cache
    def error(schedule):
        torch.manual_seed(0)
        score = validation.scores(network(task, training, schedule).fit())[network.criterion]
        print(f"| {name} | {_cells(schedule)} | {score:.3f} |", flush=True)
        # Each doubling of the starting epochs must earn 0.2 %.
        return score * 1.002 ** max(0, math.log2(schedule.epochs / START.epochs))

    best = START
    for others in (
        lambda at: [replace(at, lr=at.lr / 2), replace(at, lr=at.lr * 2)],
        lambda at: [replace(at, neighbours=0)],
        lambda at: [replace(at, epochs=max(1, at.epochs // 2)), replace(at, epochs=at.epochs * 2)],
    ):
        while (better := min([best, *others(best)], key=error)) != best:
            best = better
    return best
