from dataclasses import replace

import pytest
import torch
from problems import assert_same_state

from torch_nrlrg.backbones import RandomSigmoid
from torch_nrlrg.cli import main
from torch_nrlrg.datasets import load_us_weather
from torch_nrlrg.demo._experiment import Task, evaluate, train
from torch_nrlrg.lightning import ArrayDataModule, LRGModule


def test_the_packaged_data():
    weather = load_us_weather()
    assert weather.temperature.shape == (365, 144)
    assert sorted(weather.temperature.isnan().sum(0).tolist())[-5:] == [0, 1, 3, 9, 31]
    assert (weather.station_ids[0], weather.dates[0]) == ("USW00012959", "2025-01-01")
    assert weather.temperature[0, 0].item() == pytest.approx(24.15)
    assert load_us_weather(complete_only=True).coordinates.shape == (140, 2)


def test_the_command_prints_what_its_checkpoint_scores(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["demo"])
    lines = capsys.readouterr().out.splitlines()
    printed = float(next(line for line in lines if line.startswith("trained MLP")).split()[2])
    assert float(next(line for line in lines if "relative gap" in line).split()[-1]) < 1e-6
    assert (tmp_path / "outputs/demo/demo.png").read_bytes().startswith(b"\x89PNG")
    model = LRGModule.load_from_checkpoint("outputs/demo/demo.ckpt", weights_only=True)
    task = Task.draw(0)
    errors = model(task.inputs[task.test]) - task.targets[task.test]
    assert errors.square().nanmean().sqrt().item() == pytest.approx(printed, abs=0.0051)


def trained_outcome(task):
    torch.manual_seed(task.seed)
    features = train(task)[1].features(task.inputs).detach()
    return evaluate(task, features, use_graph=True)


@pytest.mark.parametrize("seed", range(5))
def test_the_trained_backbone_beats_the_random_map(seed):
    task = Task.draw(seed)
    random_map = RandomSigmoid(30, 64, seed=seed)(task.data.scaler(task.inputs))
    baseline = evaluate(task, random_map, use_graph=True)
    assert trained_outcome(task).all_stations[-1] < baseline.all_stations[-1]


def test_test_days_do_not_reach_the_model():
    task = Task.draw(0)
    inputs, targets, old = task.inputs.clone(), task.targets.clone(), task.num_old
    inputs[task.test] *= -3
    targets[task.test] += 50
    data = ArrayDataModule(inputs, targets[:, :old], task.data.graph)
    spoiled = replace(task, inputs=inputs, targets=targets, data=data)
    assert_same_state(trained_outcome(spoiled).head, trained_outcome(task).head.state_dict())
