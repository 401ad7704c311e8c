"""xarray's names and CF attributes say what an axis is. All sizes are equal, so they cannot."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from labelled import assert_close, reloaded

from torch_nrlrg import Interpolator, NRLRGHead
from torch_nrlrg.functional import lrg_solve
from torch_nrlrg.graph import knn_graph, kriging_graph
from torch_nrlrg.lightning import ArrayDataModule, WindowDataModule

RNG = np.random.default_rng(0)
X, T = RNG.normal(size=(2, 4, 4, 4))
A = RNG.random((4, 4))
DAYS, IDS = pd.date_range("2025-01-01", periods=4), ["c", "a", "d", "b"]
LAT, LON, HEIGHT = [40.0, 41, 42, 45], [1.0, 2, 5, 3], [10.0, 300, 20, 70]
ID = {"cf_role": "timeseries_id"}
# The names of the dimensions of time and of stations, and their coordinates.
CONVENTIONS = {
    "names alone": ("time", "station", {}),
    "other names": ("Sample", "nodes", {}),
    "dates": ("t", "s", {"t": DAYS, "latitude": ("s", LAT)}),
    "axis": ("t", "s", {"t": ("t", [0, 6, 12, 18], {"axis": "T"}), "code": ("s", IDS, ID)}),
    "standard_name": (
        "obs",
        "s",
        {
            "hours": ("obs", [0, 6, 12, 18], {"standard_name": "time"}),
            "phi": ("s", LAT, {"standard_name": "latitude"}),
        },
    ),
}
each_convention = pytest.mark.parametrize("convention", CONVENTIONS.values(), ids=CONVENTIONS)
each_order = pytest.mark.parametrize("order", [*permutations(range(3))], ids=str)


def labelled(values, dims, coordinates=None, order=(2, 1, 0)):
    array = xr.Dataset({"values": (dims, values)}, coordinates)["values"]
    return array.transpose(*(dims[axis] for axis in order if axis < len(dims)))


def new_head(graph=A, **options):
    return NRLRGHead(4, graph, beta=0.3, bias=True, **options)


def stations_file(**changes):
    """Laid out as the CF conventions show time series."""
    variables = {
        "temperature": (("station", "time"), T[..., 0].T, {"grid_mapping": "crs"}),
        "wind": (("station", "time"), T[..., 1].T),
        "lat": ("station", LAT),
        "lon": ("station", LON),
        "height": ("station", HEIGHT),
        "code": ("station", np.array(IDS, "S"), ID),
        "time_bounds": (("time", "ends"), np.column_stack([DAYS, DAYS.shift()])),
        "crs": ((), 0),
    }
    return xr.Dataset(variables | changes, {"time": ("time", DAYS, {"bounds": "time_bounds"})})


@each_convention
@each_order
def test_shared_features(convention, order):
    time, station, coordinates = convention
    features = labelled(X[:, 0], (time, "input"), coordinates, order)
    targets = labelled(T, (time, station, "channel"), coordinates, order)
    expected = new_head().fit(X[:, 0], T)
    for batch in (features, targets), (X[:, 0], targets), (features, T):
        head = reloaded(new_head().fit(*batch))
        assert_close(head(features), expected(X[:, 0]))
    assert_close(lrg_solve(features, targets, A), lrg_solve(X[:, 0], T, A))
    data = ArrayDataModule(features, targets, split=(1, 0))
    for found, values in zip(data.tensors("train"), (X[:, 0], T), strict=True):
        np.testing.assert_array_equal(found, values)
    edges = np.ones((4, 8))
    assert_close(head.grow(edges, targets).W, expected.grow(edges, T).W)


@each_convention
@each_order
def test_features_per_node(convention, order):
    time, station, coordinates = convention
    features = labelled(X, (time, station, "input"), coordinates, order)
    targets = labelled(T[..., 0], (time, station), coordinates, order)
    head = new_head(per_node=True).fit(features, targets)
    expected = new_head(per_node=True).fit(X, T[..., 0])
    assert_close(head(features), expected(X))
    assert_close(head(features.isel({time: 0})), expected(X[0]))
    head, edges = new_head(per_node=True).fit(X, T[..., 0]), np.ones((4, 8))
    head.grow(edges, targets, features=features)
    assert_close(head.W, expected.grow(edges, T[..., 0], features=X).W)


@each_convention
def test_readings_to_fill_and_to_cut_into_windows(convention):
    time, station, coordinates = convention
    values = np.where(np.eye(4, k=1), np.nan, T[..., 0])
    features = labelled(X[:, 0], (time, station), coordinates)
    readings = labelled(values, (time, station), coordinates)
    field = Interpolator(new_head().fit(X[:, 0], values)).fit(X[:, 0], values)
    assert_close(field(features, readings), field(X[:, 0], values))
    windows = WindowDataModule(readings, A, window=2, split=(1, 0))
    np.testing.assert_array_equal(windows.latest().x[0, ..., 0], values[-2:].T)


def test_a_dimension_that_both_have_holds_the_samples():
    expected = new_head().fit(X[:, 0], T[..., 0]).W
    for columns in "input", "time", "station":
        features, targets = (
            labelled(X[:, 0], ("case", columns)),
            labelled(T[..., 0], ("case", "at")),
        )
        assert_close(new_head().fit(features, targets).W, expected)


@pytest.mark.parametrize("dims", [("sample", "time"), ("case", "station"), ("a", "b")])
def test_features_that_are_in_order_stay_so(dims):
    head = new_head().fit(X[:, 0], T)
    assert_close(head(xr.DataArray(X[:, 0], dims=dims)), head(X[:, 0]))


def test_a_wrong_width_is_not_mended_by_taking_time_for_the_features():
    with pytest.raises(ValueError, match=r"features must have shape \[4, 4\], got \[4, 3\]"):
        new_head().fit(X[:, 0], T)(xr.DataArray(X[:, 0, :3], dims=("time", "input")))


@pytest.mark.parametrize("numbered", [False, True])
def test_identifiers_name_and_align_the_stations(numbered):
    def file(order):
        data = stations_file().isel(station=order)
        return data.assign_coords(station=range(len(order))) if numbered else data

    head = new_head(kriging_graph(file([2, 0, 1]))).fit(X[:, 0], file([0, 1, 2]))
    head.grow_at(file([3]).isel(station=0), file([3]).isel(station=0))
    head.partial_fit(X[:, 1], file([3, 0, 2, 1]))
    assert head.node_names == IDS
    graph = kriging_graph(np.c_[LAT, LON], kernel=head.kernel)
    expected = new_head(graph).fit(X[:, 0], T[..., :2]).partial_fit(X[:, 1], T[..., :2])
    assert_close(head.W, expected.W)


def test_variables_without_time_are_no_channels():
    expected = new_head().fit(X[:, 0], T[..., :2]).W
    assert_close(new_head().fit(X[:, 0], stations_file()).W, expected)
    nameless = xr.Dataset({"u": (("a", "b"), T[..., 0]), "v": (("a", "b"), T[..., 1])})
    assert_close(new_head().fit(X[:, 0], nameless.assign(height=("b", HEIGHT))).W, expected)
    data = ArrayDataModule(X[:, 0], stations_file(), split=(1, 0))
    np.testing.assert_array_equal(data.tensors("train")[1], T[..., :2])


@pytest.mark.parametrize("width", [2, 5])
def test_variables_without_time_are_features_if_the_head_is_that_wide(width):
    values = np.dstack([T[..., :2], np.broadcast_to(np.c_[LAT, LON, HEIGHT], (4, 4, 3))])
    heads = [NRLRGHead(width, A, per_node=True) for _ in range(2)]
    predictions = heads[0].fit(stations_file(), X[..., 0])(stations_file())
    assert_close(predictions, heads[1].fit(values[..., :width], X[..., 0])(values[..., :width]))


def marked(first, second):
    file = stations_file(u=("station", LAT, first), v=("station", LON, second))
    return file.drop_vars(["lat", "lon"])


@pytest.mark.parametrize(
    ("table", "metric"),
    [
        (stations_file(), "geodesic"),
        (stations_file().set_coords(["lat", "lon", "code"]), "geodesic"),
        (marked({"standard_name": "latitude"}, {"standard_name": "longitude"}), "geodesic"),
        (marked({"units": "degrees_north", "axis": "Y"}, {"units": "degrees_east"}), "geodesic"),
        (marked({"axis": "X"}, {"axis": "Y"}), "euclidean"),
        (marked({"axis": "X"}, {"axis": "Y"}).set_coords(["u", "v"]), "euclidean"),
        (stations_file().drop_vars("height"), "euclidean"),
        (stations_file()[["lat", "lon", "code"]], "euclidean"),
        (labelled(np.c_[LAT, LON], ("s", "xy"), {"code": ("s", IDS, ID)}), "euclidean"),
        (
            stations_file(lat=("station", [400, 410, 420, 450], {"scale_factor": 0.1})),
            "geodesic",
        ),
    ],
)
def test_station_tables(table, metric):
    graph = knn_graph(table, 2, metric=metric)
    np.testing.assert_allclose(graph.coordinates, np.c_[LAT, LON])
    assert new_head(graph).node_names == IDS


def test_covariates_follow_the_identifiers():
    heights = stations_file().sortby("height")[["height", "code", "temperature"]]
    assert kriging_graph(stations_file(), covariates=heights).covariates[:, 0].tolist() == HEIGHT


def test_stations_that_move_are_refused():
    moving = stations_file(**dict.fromkeys(("lat", "lon"), (("time", "station"), X[0])))
    with pytest.raises(ValueError, match="one value for each station"):
        knn_graph(moving, metric="geodesic")


@each_convention
def test_the_covariates_of_windows(convention):
    time, station, coordinates = convention
    readings = labelled(T[..., 0], (time, station), coordinates).to_dataset()
    for values, given in (
        (X, labelled(X, (time, station, "input"), coordinates)),
        (X[..., :1], labelled(X[..., 0], (time, station), coordinates)),
    ):
        windows = WindowDataModule(readings, A, covariates=given, window=2, split=(1, 0))
        expected = np.dstack([T[..., :1], values])[-2:].swapaxes(0, 1)
        np.testing.assert_array_equal(windows.latest().x[0], expected)


@pytest.mark.parametrize("dims", [("time", "input"), ("time", "station", "input")])
def test_inputs_are_served_as_they_were_trained(dims):
    values = X if len(dims) == 3 else X[:, 0]
    inputs = labelled(values, dims, order=(1, 0, 2))
    scaler = ArrayDataModule(inputs, labelled(T[..., 0], ("time", "station")), split=(1, 0)).scaler
    assert_close(scaler(inputs), scaler(values))


@pytest.mark.parametrize("days", [2, 4])
def test_readings_as_a_station_table_give_their_coordinates(days):
    places = {"lat": ("station", LAT), "lon": ("station", LON)}
    graph = kriging_graph(xr.DataArray(T[:days, :, 0], places, ("time", "station")))
    assert graph.coordinates.T.tolist() == [LAT, LON]
