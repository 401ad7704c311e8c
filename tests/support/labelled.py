"""One small problem, as arrays and as the labelled objects of each library."""

import io

import numpy as np
import pandas as pd
import polars as pl
import torch
import xarray as xr

from torch_nrlrg import NRLRGHead

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-03-20", periods=24, name="time")
INPUTS, STATIONS = ["wind", "sun", "rain"], ["s9", "s10", "s11", "s2", "s30"]
X, T, WEIGHTS = RNG.normal(size=(24, 3)), RNG.normal(size=(24, 5)), RNG.uniform(0.5, 2, 24)
A = np.triu(RNG.random((5, 5)), 1)
A += A.T
FEATURES, TARGETS = pd.DataFrame(X, DAYS, INPUTS), pd.DataFrame(T, DAYS, STATIONS)
ADJACENCY = pd.DataFrame(A, STATIONS, STATIONS)


def as_polars(frame):
    return pl.from_pandas(frame.reset_index())


def as_xarray(frame):
    columns = "input" if frame.columns[0] in INPUTS else "station"
    return xr.DataArray(frame, dims=("time", columns))


LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": as_polars,
    "xarray": as_xarray,
    "xarray transposed": lambda frame: as_xarray(frame).T,
    "xarray Dataset": lambda frame: frame.to_xarray(),
}


def mixed(frame, *, rows=True, columns=True):
    """In an order that is not its own inverse."""
    if rows:
        frame = frame.iloc[np.roll(range(len(frame)), 1)]
    if columns and frame.ndim == 2:
        frame = frame.iloc[:, np.roll(range(frame.shape[1]), 1)]
    return frame


def new_head(graph=A, **options):
    return NRLRGHead(3, graph, **({"beta": 0.3, "bias": True} | options))


def reloaded(head):
    torch.save(head.state_dict(), file := io.BytesIO())
    file.seek(0)
    other = NRLRGHead(head.in_features)
    other.load_state_dict(torch.load(file, weights_only=True))
    return other


def assert_close(actual, expected):
    np.testing.assert_allclose(actual.detach(), expected.detach(), rtol=0, atol=1e-7)
