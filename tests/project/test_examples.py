"""Every example runs from an empty folder, and predicts better than a constant would."""

import os
import re
import runpy
from pathlib import Path

import pytest

from torch_nrlrg.datasets import load_us_weather

EXAMPLES = [
    path
    for path in sorted((Path(__file__).parents[2] / "examples").glob("*.py"))
    if not path.name.startswith("paper")
]


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there
    runpy.run_path(str(path), run_name="__main__")
    rmse = float(re.search(r"test RMSE: (\S+) °C", capsys.readouterr().out)[1])
    test_days = load_us_weather(complete_only=True).temperature[300:]
    assert rmse < test_days.var(0).mean().sqrt()
