"""Fixtures for the tests of the paper's data, which is not in the repository."""

import hashlib
import os
import socket
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from torch_nrlrg.datasets import (
    ETEXDataset,
    LosLoopDataset,
    NOAAWeatherDataset,
    OzoneDataset,
    SwedishTemperatureDataset,
)

DOWNLOADED = (
    SwedishTemperatureDataset,
    ETEXDataset,
    LosLoopDataset,
    NOAAWeatherDataset,
    OzoneDataset,
)


@pytest.fixture(autouse=True)
def no_remote_host(monkeypatch):
    """Point the data sets at a loopback port that refuses connections."""
    monkeypatch.setenv("no_proxy", "*")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for dataset in DOWNLOADED:
            monkeypatch.setattr(dataset, "url", f"http://127.0.0.1:{closed.getsockname()[1]}")
        yield


@pytest.fixture(name="real")
def real_root():
    if not (root := os.environ.get("NRLRG_PAPER_DATA")):
        pytest.skip("set NRLRG_PAPER_DATA to the folder that holds sweden/ and etex/")
    return Path(root)


@pytest.fixture(name="made_up")
def made_up_root(tmp_path, monkeypatch):
    """Random numbers in the real files' layout, with the loaders set to accept them."""
    rng = np.random.default_rng(0)
    temperature = 12 + rng.normal(size=(95, 1)).cumsum(0) + rng.normal(size=(95, 25))
    latlon = rng.integers((43, 0), (60, 25), (64, 2)) + rng.integers(60, size=(64, 2)) / 100
    latlon[:3] = [[47.30, -4.25], [51.59, -0.30], [48.00, 2.15]]
    releases = rng.exponential(size=(2, 64, 30))
    releases[rng.random(releases.shape) < 0.2] = -0.99
    releases[:, 0, :4] = [[-0.99, -0.88, 0, 1.5], [-0.99, -0.88, 0, 2.5]]
    files = {
        SwedishTemperatureDataset: {
            "sweden/city45data.mat": {"coord45": rng.uniform((55, 11), (66, 20), (25, 2))},
            "sweden/smhi_temp_17.mat": {"temp_17": temperature},
        },
        ETEXDataset: {
            "etex/A_etex.mat": {"latlon": latlon},
            "etex/etex_1.mat": {"pmch": releases[0]},
            "etex/etex_2.mat": {"pmcp": releases[1]},
        },
    }
    root = tmp_path / "made up"
    for dataset, contents in files.items():
        checksums = {}
        for name, matrices in contents.items():
            path = root / name
            path.parent.mkdir(parents=True, exist_ok=True)
            savemat(path, matrices)
            checksums[path.name] = hashlib.sha256(path.read_bytes()).hexdigest()
        monkeypatch.setattr(dataset, "_checksums", checksums)
    return root
