"""Error and time of every contender."""

import time
from collections import defaultdict
from statistics import fmean

import torch
from contenders import NETWORKS, SWAPS, HeadOnLags, LastReading
from schedules import CHOSEN

from torch_nrlrg import NRLRGHead

FORMATS = {"RMSE": ".3f", "MAE": ".3f", "% in the 90 % bands": ".1f", "seconds": ".1f"}


def compare(task, seeds):
    training, scored = task.windows()
    table = defaultdict(lambda: defaultdict(list))

    def record(name, model, seconds):
        figures = scored.scores(model) | {"seconds": seconds}
        if hasattr(model, "predict_std") and any(isinstance(m, NRLRGHead) for m in model.modules()):
            figures["% in the 90 % bands"] = scored.coverage(model)
        for column, figure in figures.items():
            table[name][column].append(figure)

    for name, simple in {
        "the last reading": LastReading,
        "the head on raw lags": HeadOnLags,
    }.items():
        model = simple(task, training)
        record(name, model, _timed(model.fit))
    for seed in seeds:
        for name, network in NETWORKS.items():
            torch.manual_seed(seed)
            model = network(task, training, CHOSEN[task.name][network])
            record(name, model, seconds := _timed(model.fit))
            for loss in SWAPS.get(network, []):
                swapping = _timed(model.put_head_in, loss)
                record(f"{name}, then the head with {loss}", model, seconds + swapping)
    print(f"\n### {task.name}\n\n| | {' | '.join(FORMATS)} | RMSE by seed | MAE by seed |")
    print("|---" * (len(FORMATS) + 3) + "|")
    for name, row in table.items():
        cells = [format(fmean(row[key]), form) if row[key] else "" for key, form in FORMATS.items()]
        cells += [" ".join(f"{value:.3f}" for value in row[key]) for key in ("RMSE", "MAE")]
        print(f"| {name} | {' | '.join(cells)} |")


def _timed(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start
