"""A masked or null entry is a gap, and never its fill value."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr
from labelled import X, assert_close, new_head

pytestmark = pytest.mark.filterwarnings("ignore:.*MaskedTensor")

FILLED = np.random.default_rng(0).integers(2, size=(24, 5))
FILLED[[4, 4, 9], [1, 3, 0]] = -9999
MASKED = np.ma.masked_equal(FILLED, -9999)
WITH_NONE = MASKED.tolist()
WITH_NAN = MASKED.astype(float).filled(np.nan)


class Variable:
    """Like netCDF4's, which turns into a masked array."""

    def __array__(self, dtype=None, copy=None):
        return MASKED


def cells(null, number=int):
    return [[null if value is None else number(value) for value in row] for row in WITH_NONE]


CONTAINERS = {
    "masked array": lambda: MASKED,
    "masked rows": lambda: tuple(MASKED),
    "masked cells": lambda: [list(row) for row in MASKED],
    "masked objects": lambda: np.ma.array(np.array(cells("n/a"), object), mask=MASKED.mask),
    "array protocol": Variable,
    "None": lambda: WITH_NONE,
    "NA in lists": lambda: cells(pd.NA),
    "NA in objects": lambda: pd.DataFrame(cells(pd.NA), dtype=object),
    "NaT in objects": lambda: np.array(cells(pd.NaT), object),
    "Int64": lambda: pd.DataFrame(WITH_NONE, dtype="Int64"),
    "boolean": lambda: pd.DataFrame(cells(None, bool), dtype="boolean"),
    "nullable rows": lambda: [pd.Series(row, dtype="Float64") for row in WITH_NONE],
    "sparse frame": lambda: pd.DataFrame(WITH_NAN).astype("Sparse[float]"),
    "categories": lambda: pd.DataFrame(WITH_NONE, dtype="Int64").astype("category"),
    "polars": lambda: pl.DataFrame(WITH_NONE, orient="row"),
    "polars boolean": lambda: pl.DataFrame(cells(None, bool), orient="row"),
    "polars decimal": lambda: pl.DataFrame(cells(None, Decimal), orient="row"),
    "xarray": lambda: xr.DataArray(MASKED),
    "xarray undecoded": lambda: xr.DataArray(FILLED, attrs={"_FillValue": -9999}),
    "masked tensor": lambda: torch.masked.masked_tensor(
        torch.tensor(FILLED), torch.tensor(~MASKED.mask)
    ),
}


@pytest.mark.parametrize("make", CONTAINERS.values(), ids=CONTAINERS)
def test_gaps_in_targets(make):
    assert_close(new_head().fit(X, make()).W, new_head().fit(X, WITH_NAN).W)


def test_a_column_of_nothing_but_nulls():
    frame = pl.DataFrame(WITH_NAN).with_columns(column_2=None)
    expected = np.where(np.arange(5) == 2, np.nan, WITH_NAN)
    assert_close(new_head().fit(X, frame).W, new_head().fit(X, expected).W)


def test_a_masked_feature_or_weight_is_refused():
    with pytest.raises(ValueError, match="features must be finite"):
        new_head().fit(list(MASKED[:, :3]), WITH_NAN)
    with pytest.raises(ValueError, match="sample_weight must be finite"):
        new_head().fit(X, WITH_NAN, list(MASKED[:, 0]))


def test_a_masked_feature_predicts_nan():
    head, features = new_head().fit(X, WITH_NAN), MASKED[:, :3]
    tensor = torch.masked.masked_tensor(torch.tensor(features.data), torch.tensor(~features.mask))
    for given in list(features), tensor:
        assert head(given).isnan().all(1).nonzero().flatten().tolist() == [4, 9]
