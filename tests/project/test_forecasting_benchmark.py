"""The forecasting benchmark splits as T-GCN does, and its sections run."""

import importlib
import math
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

MODULES = ("tasks", "contenders", "schedules", "comparison", "joining")


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks/forecasting")
    yield SimpleNamespace(**{name: importlib.import_module(name) for name in MODULES})
    for name in MODULES:  # other benchmarks use such names too
        del sys.modules[name]


def ring_task(benchmark, readings, validation_steps):
    ring = torch.eye(readings.shape[1]).roll(1, 0)
    cut = int(0.8 * len(readings))
    return benchmark.tasks.Task("ring", readings, ring + ring.T, 3, 288, validation_steps, cut)


def test_the_windows_are_those_of_t_gcn_and_validation_stays_within_training(benchmark):
    task = ring_task(benchmark, torch.arange(2016.0)[:, None].expand(-1, 3), 288)
    spans = [
        (len(targets), targets.min().item() - 12, targets.max().item())
        for part in (*task.windows(), *task.for_validation().windows())
        for targets in [part.through(lambda inputs: inputs.x)[1]]
    ]
    assert spans == [(1597, 0, 1610), (389, 1612, 2014), (1309, 0, 1322), (273, 1324, 1610)]
    training, test = task.windows()
    last_reading = benchmark.contenders.LastReading(task, training)
    assert test.rmse(last_reading) == pytest.approx(math.sqrt((1 + 4 + 9) / 3), rel=1e-3)


def test_every_contender_beats_the_last_reading_on_waves(benchmark, monkeypatch, capsys):
    torch.manual_seed(0)
    waves = (0.5 * torch.arange(200)[:, None] + torch.arange(5)).sin() + 0.1 * torch.randn(200, 5)
    task = ring_task(benchmark, 50 + waves.masked_fill(torch.rand(200, 5) < 0.02, torch.nan), 30)
    networks, schedule = benchmark.contenders.NETWORKS, benchmark.contenders.Schedule(3, 0.01)
    monkeypatch.setattr(benchmark.contenders, "WIDTH", 8)
    monkeypatch.setattr(benchmark.joining, "READINGS", (0, 12))
    monkeypatch.setitem(
        benchmark.schedules.CHOSEN, "ring", dict.fromkeys(networks.values(), schedule)
    )
    for section in (benchmark.comparison.compare, benchmark.joining.join):
        section(task, [0])
        rows = re.findall(r"^\| (?:RMSE|the|GNN).*? \| ([\d.]+) ", capsys.readouterr().out, re.M)
        last_reading, *others = map(float, rows)
        assert len(others) >= 3
        assert max(others) < last_reading
