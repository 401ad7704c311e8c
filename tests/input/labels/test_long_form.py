"""Labels under features per node: cubes, and long tables with a row per sample and node."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from labelled import (
    ADJACENCY,
    DAYS,
    INPUTS,
    STATIONS,
    TARGETS,
    WEIGHTS,
    A,
    T,
    as_polars,
    assert_close,
    mixed,
    new_head,
    reloaded,
)

ROWS = np.random.default_rng(1).normal(size=(24, 5, 3))
CUBE = xr.DataArray(ROWS, {"time": DAYS, "station": STATIONS, "input": INPUTS})
PAIRS = pd.MultiIndex.from_product([DAYS, STATIONS], names=["time", "station"])
TABLE, READINGS = pd.DataFrame(ROWS.reshape(-1, 3), PAIRS, INPUTS), pd.Series(T.ravel(), PAIRS)


@pytest.fixture(scope="module")
def plain():
    return new_head(per_node=True).fit(ROWS, T)


def test_a_cube_in_any_order(plain):
    head = reloaded(new_head(mixed(ADJACENCY), per_node=True).fit(CUBE[:9], TARGETS[:9]))
    turned = CUBE.sortby(["station", "input"]).transpose("input", "time", "station")
    head.partial_fit(turned.isel(time=slice(9, None)), mixed(TARGETS[9:]))
    assert_close(head(turned), plain(ROWS))
    assert_close(head.solve(turned, TARGETS)(turned), plain(ROWS))


@pytest.mark.parametrize("held", [lambda frame: frame, as_polars])
def test_a_long_table_gets_a_prediction_for_each_row(held, plain):
    head = new_head(per_node=True).fit(held(TABLE), mixed(READINGS))
    order = np.random.default_rng(0).permutation(len(TABLE))
    assert_close(head(held(mixed(TABLE.iloc[order], rows=False))), plain(ROWS).flatten()[order])
    by_station = TABLE.swaplevel().sort_index()
    for targets in READINGS.swaplevel().sample(frac=1, random_state=0), mixed(TARGETS):
        head.fit(held(by_station), targets, mixed(pd.Series(WEIGHTS, DAYS)))
        assert_close(head.W, new_head(per_node=True).fit(ROWS, T, WEIGHTS).W)


def test_one_samples_table_and_flat_channels(plain):
    head = new_head(per_node=True).fit(TABLE, READINGS)
    assert_close(head(mixed(TABLE.loc[DAYS[3]])), plain(ROWS[3]).roll(1))
    flat = pd.DataFrame({"high": T.ravel(), "low": -T.ravel()})
    head.fit(ROWS[:9].reshape(-1, 3), flat[:45]).partial_fit(
        ROWS[9:].reshape(-1, 3), flat.iloc[45:, ::-1]
    )
    assert_close(head.W[..., 0], plain.W)


def test_a_table_that_lacks_rows_is_refused():
    head = new_head(per_node=True).fit(TABLE, READINGS)
    with pytest.raises(ValueError, match="one row for each sample and each of the 5 nodes"):
        head(TABLE[:25].drop("s2", level="station"))


def test_a_newcomers_own_rows():
    head = new_head(A[:4, :4], per_node=True).fit(CUBE[:, :4], TARGETS.iloc[:, :4])
    own = mixed(TABLE.xs("s30", level="station")[-6:], rows=False)
    head.grow(A[4, :4], mixed(TARGETS.s30[-6:]), features=own)
    expected = new_head(A[:4, :4], per_node=True).fit(ROWS[:, :4], T[:, :4])
    assert_close(head.W, expected.grow(A[4, :4], T[-6:, 4], features=ROWS[-6:, 4]).W)
    assert head.node_names == STATIONS
