"""A fifth of the nodes are withheld from all training, and then join with a short history."""

import copy
import time
from collections import defaultdict

import torch
from contenders import LastReading, UnderJoint, UnderLinear
from schedules import CHOSEN

READINGS = (0, 12, 72, 288)


def join(task, seeds):
    trials = [_trial(task, seed) for seed in seeds]
    print(f"\n### {task.name}: newcomers\n")
    print(
        "| readings | "
        + " | ".join(map(str, READINGS))
        + " |\n"
        + "|---" * (1 + len(READINGS))
        + "|"
    )
    table = {name: torch.tensor([trial[name] for trial in trials]) for name in trials[0]}
    for name, values in table.items():
        print(f"| {name} | " + " | ".join(f"{value:.4g}" for value in values.mean(0)) + " |")
    wins = (table["RMSE of the head"] <= table["RMSE of nn.Linear"]).sum(0)
    print("| seeds in which the head is no worse | " + " | ".join(map(str, wins.tolist())) + " |")


def _trial(task, seed):
    """Each row of the table, for one choice of newcomers. Times are the process's CPU time."""
    torch.manual_seed(seed)
    order = torch.randperm(len(task.adjacency))
    old = len(order) - len(order) // 5
    before, after, new = task.of_nodes(order[:old]), task.of_nodes(order), slice(old, None)
    training, _ = before.windows()
    history, scored = after.windows(training.scaler)

    def trained(network):
        torch.manual_seed(seed)
        return network(before, training, CHOSEN[task.name][network]).fit()

    linear = trained(UnderLinear)
    start = time.process_time()
    model = trained(UnderJoint)
    training_time, fitted = time.process_time() - start, model.head

    rows = defaultdict(list)
    for count in READINGS:
        model.head, recent = copy.deepcopy(fitted), history.rows[len(history.rows) - count :]
        features = targets = None
        start = time.process_time()
        if count:
            features, targets = (part[:, new] for part in history.through(model.backbone, recent))
        model.head.grow(after.adjacency[new], targets, features=features)
        growing_time = time.process_time() - start
        rows["RMSE of the last reading"].append(scored.rmse(LastReading(after, training), new))
        rows["RMSE of nn.Linear"].append(scored.rmse(linear, new))
        rows["RMSE of nn.Linear plus the mean error so far"].append(
            scored.rmse(_with_offset(linear, history, recent), new)
        )
        rows["RMSE of the head"].append(scored.rmse(model, new))
        rows["ms for features and grow"].append(1e3 * growing_time)
        rows["training takes so many times as long"].append(training_time / growing_time)
    return rows


def _with_offset(model, history, rows):
    if not len(rows):
        return model
    predictions, targets = history.through(model, rows)
    offset = (targets - predictions).nanmean(0)
    return lambda inputs: model(inputs) + offset
