"""The search for earlier neighbours, coordinates in tables, and the default bandwidth."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from torch_nrlrg import NRLRGHead, NRLRGWarning
from torch_nrlrg.datasets import load_us_weather
from torch_nrlrg.graph import _neighbour_search, kernel_graph, knn_graph
from torch_nrlrg.graph._stations.positions import Positions

RNG = np.random.default_rng(0)
GRID = np.indices((20, 20)).reshape(2, -1).T.astype(float)
LAYOUTS = {
    "scattered": RNG.random((400, 2)),
    "grid in order": GRID,
    "grid shuffled": RNG.permutation(GRID),
    "five positions": RNG.integers(5, size=(400, 1)).astype(float),
    "town after town": RNG.random((400, 3)) + 100 * (np.arange(400) // 50)[:, None],
    "some unknown": np.where(RNG.random((400, 1)) < 0.3, np.nan, RNG.random((400, 2))),
}


@pytest.mark.parametrize("k", [1, 6])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_earlier_neighbours_do_not_depend_on_how_nodes_arrive(layout, k):
    points = LAYOUTS[layout]
    distances = np.nan_to_num(cdist(points, points), nan=np.inf)
    distances[np.triu_indices(400)] = np.inf
    lengths = np.sort(distances)[:, :k]
    expected = np.where(np.isinf(lengths), -1, np.argsort(distances, kind="stable")[:, :k])
    for stops in [400], [1, 2, 30, 200, 201, 205, 206, 390, 399, 400]:
        positions = Positions.of(points[:0], "euclidean")
        for stop in stops:
            start = len(positions)
            positions = positions.extended(Positions.of(points[start:stop], "euclidean"))
            index, found = positions.nearest_earlier(start, k)
            np.testing.assert_array_equal(index, expected[start:stop])
            np.testing.assert_allclose(found, lengths[start:stop], rtol=1e-12)


def test_newcomers_share_a_tree_and_copy_no_positions(monkeypatch):
    positions = Positions.of(RNG.uniform(-80, 80, (6000, 2)), "geodesic")
    first = positions = positions.extended(positions.read_new([0, 0])[0])
    positions.nearest_earlier(6000, 8)
    monkeypatch.setattr(_neighbour_search, "KDTree", None)
    for place in RNG.uniform(-80, 80, (20, 2)):
        positions = positions.extended(positions.read_new(place)[0])
        positions.nearest_earlier(len(positions) - 1, 8)
    assert np.shares_memory(first.points, positions.points)


def test_two_continuations_do_not_overwrite_each_other():
    start = Positions.read([[0.0]], "euclidean").extended_unknown(1)
    left, right = (start.extended(start.read_new([x])[0]) for x in (1.0, 2.0))
    assert (left.coordinates[2, 0], right.coordinates[2, 0]) == (1, 2)


PLACES = RNG.uniform([47, 8], [49, 11], (40, 2))
TABLE = pd.DataFrame({"lon": PLACES[:, 1], "lat": PLACES[:, 0]})


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.set_axis(["Longitude (deg)", "station_lat"], axis=1),
        TABLE.set_axis(["lng", "north"], axis=1),
        TABLE.assign(town="Ulm", height=500),
        TABLE.assign(tags=[["roof"]] * 40),
        pl.DataFrame({"id": [f"s{i}" for i in range(40)], **TABLE.to_dict("list"), "height": 5}),
        xr.DataArray(TABLE),
        xr.DataArray(TABLE).T,
        xr.Dataset(coords={name: ("station", TABLE[name]) for name in TABLE}),
        TABLE.to_dict("list"),
        TABLE.to_records(index=False),
    ],
)
def test_latitude_and_longitude_are_found_by_name(table):
    for build in knn_graph, kernel_graph:
        np.testing.assert_array_equal(build(table, metric="geodesic").coordinates, PLACES)


IDS = [f"s{number}" for number in range(40)]


@pytest.mark.parametrize("held", [pd.DataFrame, pl.DataFrame, dict, "filtered", "records"])
@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ({"long_name": ["A " + name for name in IDS], "station_id": IDS}, IDS),
        ({"state": ["BY"] * 40, "callsign": IDS}, IDS),
        ({"Station": list(range(140, 100, -1))}, list(range(140, 100, -1))),
        ({"site_no": list(range(140, 100, -1))}, list(range(140, 100, -1))),
    ],
)
@pytest.mark.parametrize("metric", ["geodesic", "euclidean"])
def test_a_column_names_the_stations(held, columns, names, metric):
    columns = columns | {"lat": PLACES[:, 0], "lon": PLACES[:, 1]}
    if held == "filtered":
        table = pd.DataFrame(columns, np.arange(40) ** 2)
    else:
        table = (
            pd.DataFrame(columns).to_records(index=False) if held == "records" else held(columns)
        )
    graph = knn_graph(table, metric=metric)
    np.testing.assert_array_equal(graph.coordinates, PLACES)
    head = NRLRGHead(1, graph).fit(np.ones((2, 1)), np.ones((2, 40)))
    assert head.node_names == names
    newcomer = pd.DataFrame(columns).iloc[0].replace({names[0]: names[0] * 2})
    # In one row, nothing tells a call sign from a state.
    assert head.grow_at(newcomer).node_names[-1] == (None if "state" in columns else names[0] * 2)


def test_coordinates_that_are_no_degrees_name_the_other_metric():
    for places in (
        PLACES * [1, 100],
        PLACES * [100, 1],
        TABLE.set_axis(["a", "b"], axis=1).assign(c=1),
    ):
        with pytest.raises(ValueError, match='metric="euclidean"'):
            knn_graph(places, metric="geodesic")
    with pytest.warns(NRLRGWarning, match='metric="euclidean"'):
        knn_graph(TABLE.set_axis(["X", "Y"], axis=1), metric="geodesic")


def test_a_flawed_column_of_numbers_is_not_dropped():
    with pytest.raises(ValueError, match=r"columns \['x'\]"):
        knn_graph(pd.DataFrame({"x": ["1", "2", "?"], "y": [1, 2, 3]}), metric="euclidean")


def test_a_newcomers_columns_are_found_by_name():
    graph = knn_graph(TABLE, metric="geodesic")
    for place in pd.Series({"lon": 9.0, "lat": 48.0}), {"lon": 9.0, "lat": 48.0}:
        assert graph.edge_weights(place).equal(graph.edge_weights([48, 9]))
    flat = knn_graph(TABLE.set_axis(["x", "y"], axis=1), metric="euclidean").extended([8, 47])
    assert flat.edge_weights({"y": 48, "x": 9}).equal(flat.edge_weights([9, 48]))
    with pytest.warns(NRLRGWarning, match="by position"):
        flat.edge_weights({"east": 9, "north": 48})


def test_covariates_are_aligned_in_rows_and_columns():
    table = TABLE[:3].set_axis(["a", "b", "c"])
    extra = pd.DataFrame({"height": [3, 1, 2], "coast": [30, 10, 20]}, ["c", "a", "b"])
    positions = Positions.read(table, "geodesic", extra)
    assert positions.covariates.tolist() == [[1, 10], [2, 20], [3, 30]]
    new, _ = positions.read_new([48, 9], pd.Series({"coast": 40, "height": 4}))
    assert new.covariates.tolist() == [[4, 40]]
    with pytest.raises(ValueError, match="built with 2 covariates"):
        positions.read_new([48, 9])


def test_a_column_names_the_covariates_stations_unless_it_is_a_covariate():
    table = TABLE[:3].set_axis(["a", "b", "c"])
    extra = pd.DataFrame({"station": ["c", "a", "b"], "sensor": [1, 0, 0]})
    assert Positions.read(table, "geodesic", extra).covariates.tolist() == [[0], [0], [1]]


def plain_bandwidth(places, k=8):
    distances = 6371.0088 * np.sort(haversine_distances(np.radians(places)))[:, 1 : k + 1]
    return np.sqrt(2 * np.mean(distances**2))


@pytest.mark.parametrize("count", [4, 8, 9, 40])
@pytest.mark.parametrize("far", [[[0, 0]], [[-33, 151]], [[21, -157], [21.1, -157]]])
def test_far_stations_leave_the_bandwidth_alone(far, count):
    graph = knn_graph(np.r_[far, PLACES[:count]], metric="geodesic")
    assert graph.bandwidth == pytest.approx(plain_bandwidth(PLACES[:count]))


def test_no_distance_lets_one_station_triple_the_bandwidth():
    for degrees in np.geomspace(0.1, 120, 40):
        graph = knn_graph(np.r_[PLACES, [[47 - degrees, 9]]], metric="geodesic")
        assert graph.bandwidth < 3 * plain_bandwidth(PLACES)


def test_ordinary_networks_have_the_plain_bandwidth():
    town_and_country = np.r_[RNG.normal([48, 9], 0.01, (60, 2)), PLACES]
    for places in load_us_weather().coordinates.numpy(), town_and_country, PLACES[:6]:
        graph = knn_graph(places, metric="geodesic")
        assert graph.bandwidth == pytest.approx(plain_bandwidth(places))


def test_one_column_is_not_both_latitude_and_longitude():
    """pandas makes such a column of a file with semicolons and decimal commas."""
    table = pd.DataFrame({"lat;lon": [54, 45, 14]})
    with pytest.raises(ValueError, match=r"must have shape \[M, 2\]"):
        knn_graph(table, metric="geodesic")
