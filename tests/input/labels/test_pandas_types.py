"""Every type in which pandas holds numbers, text and times reads like NumPy's."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from labelled import DAYS, FEATURES, STATIONS, TARGETS, A, assert_close, mixed, new_head, reloaded

from torch_nrlrg import Interpolator, NRLRGHead
from torch_nrlrg.graph import knn_graph, kriging_graph


def arrow(kind, start=None):
    def convert(values):
        array = pa.array(values, start, from_pandas=True).cast(kind)
        return pd.array(array, pd.ArrowDtype(kind))

    return convert


def dictionary(values):
    array = pa.array(values, from_pandas=True).dictionary_encode()
    return pd.array(array, pd.ArrowDtype(array.type))


def typed(dtype):
    return lambda values: pd.Series(values).astype(dtype).array


def decimals(values):
    return np.array([None if np.isnan(value) else Decimal(float(value)) for value in values])


NUMBERS = {
    **{name: typed(name) for name in ("Int8", "UInt64", "Float32", "Float64", "category", object)},
    "sparse": typed(pd.SparseDtype(float)),
    "Decimal": decimals,
    "Arrow int": arrow(pa.int16()),
    "Arrow unsigned": arrow(pa.uint64()),
    "Arrow half": arrow(pa.float16()),
    "Arrow double": arrow(pa.float64()),
    "Arrow decimal": arrow(pa.decimal128(24, 2)),
    "Arrow dictionary": dictionary,
    "nullable category": lambda values: pd.Categorical(typed("Int64")(values)),
}
TEXT = {
    **{name: typed(name) for name in ("string[python]", "string[pyarrow]", "category", object)},
    "bytes": lambda values: np.array([value.encode() for value in values], object),
    "Arrow string": arrow(pa.string()),
    "Arrow large string": arrow(pa.large_string()),
    "Arrow binary": arrow(pa.binary()),
    "Arrow dictionary": dictionary,
    "Arrow category": lambda values: pd.Categorical(arrow(pa.string())(values)),
}
TIMES = {
    **{name: typed(name) for name in ("datetime64[s]", "category", object)},
    "Arrow timestamp": arrow(pa.timestamp("ms")),
    "Arrow date32": arrow(pa.date32()),
    "Arrow date64": arrow(pa.date64()),
    "Arrow dictionary": dictionary,
    "Arrow text": lambda days: arrow(pa.string())(days.strftime("%Y-%m-%d")),
}
WHOLE_FEATURES, WHOLE_TARGETS = (10 * FEATURES.abs()).round(), (10 * TARGETS.abs()).round()
WHOLE_TARGETS.iloc[3, 1] = np.nan
NUMBERED = [17, 4, 90, 33, 8]
PLACES = pd.DataFrame({"lat": [40, 41, 48, 49, 45], "lon": [1, 2, 9, 7, 3]})
EXPECTED = new_head().fit(FEATURES, TARGETS).W


def each(types):
    return pytest.mark.parametrize("convert", types.values(), ids=map(str, types))


def converted(frame, convert):
    return pd.DataFrame({key: convert(frame[key].to_numpy()) for key in frame}, frame.index)


def assert_same_stations(table, names):
    for metric in "geodesic", "euclidean":
        graph = knn_graph(table, 2, metric=metric)
        np.testing.assert_array_equal(graph.coordinates, PLACES)
        head = NRLRGHead(3, knn_graph(table[:3], 2, metric=metric)).fit(
            FEATURES, TARGETS.values[:, :3]
        )
        assert head.grow_at(table[3:4]).grow_at(table[4:]).node_names == names


@each(NUMBERS)
def test_numbers_as_values(convert):
    weights = WHOLE_FEATURES["sun"] + 1
    expected = new_head(A > 0.3).fit(WHOLE_FEATURES, WHOLE_TARGETS, weights)
    features, targets, graph, column = (
        converted(frame, convert)
        for frame in (
            WHOLE_FEATURES,
            WHOLE_TARGETS,
            pd.DataFrame(1 * (A > 0.3)),
            weights.to_frame(),
        )
    )
    head = new_head(graph).fit(features, targets, column["sun"])
    assert_close(head.W, expected.W)
    np.testing.assert_allclose(head(features), expected(WHOLE_FEATURES), rtol=1e-3)
    head.grow(np.ones(5), targets["s10"].rename("new"))
    assert_close(head.W, expected.grow(np.ones(5), WHOLE_TARGETS["s10"].to_numpy()).W)


@each(NUMBERS)
def test_numbers_as_a_list_of_edges(convert):
    source, target = np.nonzero(A > 0.3)
    edges = converted(pd.DataFrame({"source": source, "target": target}), convert)
    assert_close(
        new_head((edges.T, None)).fit(FEATURES, TARGETS).W,
        new_head(A > 0.3).fit(FEATURES, TARGETS).W,
    )


@each(NUMBERS)
def test_numbers_as_names(convert):
    named = TARGETS.set_axis(pd.Index(convert(NUMBERED)), axis=1)
    head = reloaded(new_head().fit(FEATURES, named))
    assert head.node_names == NUMBERED
    assert_close(head.fit(FEATURES, mixed(TARGETS.set_axis(NUMBERED, axis=1))).W, EXPECTED)


@each(NUMBERS)
def test_numbers_in_a_station_table(convert):
    assert_same_stations(converted(PLACES.assign(station=NUMBERED), convert), NUMBERED)
    heights = converted(pd.DataFrame({"height": NUMBERED}), convert)
    assert kriging_graph(PLACES, covariates=heights).covariates[:, 0].tolist() == NUMBERED


@each(TEXT)
def test_text_as_names(convert):
    named = TARGETS.set_axis(pd.Index(convert(STATIONS)), axis=1)
    head = reloaded(new_head().fit(FEATURES, named))
    assert head.node_names == STATIONS
    assert_close(head.fit(FEATURES, mixed(TARGETS)).W, EXPECTED)
    assert head.remove_nodes(named.columns[:2]).node_names == STATIONS[2:]


@each(TEXT)
@pytest.mark.parametrize("column", ["name", "station"])
def test_text_in_a_station_table(convert, column):
    table = PLACES.assign(**{column: convert(STATIONS)})
    assert_same_stations(table, STATIONS)
    assert_same_stations(table.assign(kind=convert(["urban"] * 5)).set_index(column), STATIONS)


@each(TEXT)
def test_text_that_spells_numbers(convert):
    table = converted(PLACES.astype(str), convert)
    np.testing.assert_array_equal(knn_graph(table, metric="geodesic").coordinates, PLACES)
    with pytest.raises(ValueError, match=r"convert the columns \['s9'\] to numbers"):
        new_head().fit(FEATURES, TARGETS.assign(s9=convert(["broken"] * 24)))


@each(TIMES)
def test_times_as_rows(convert):
    dated = TARGETS.set_axis(pd.Index(convert(DAYS)))
    head = reloaded(new_head().fit(FEATURES, mixed(dated, columns=False)))
    assert_close(head.W, EXPECTED)
    head = reloaded(new_head().fit(FEATURES.set_axis(dated.index), dated))
    expected = new_head().fit(FEATURES, TARGETS).grow(np.ones(5), FEATURES["sun"][20:])
    assert_close(head.grow(np.ones(5), FEATURES["sun"][20:]).W, expected.W)
    with pytest.raises(ValueError, match="must come at even steps"):
        Interpolator(head.remove_nodes([5])).fit(FEATURES.values[1:], dated.iloc[np.r_[:5, 6:24]])


@pytest.mark.parametrize(
    ("times", "text"), [*zip(TIMES.values(), [*TEXT.values()][::-1], strict=False)]
)
def test_the_levels_of_a_long_table(times, text):
    cube = np.random.default_rng(0).normal(size=(24, 5, 3))
    rows = pd.MultiIndex.from_arrays([times(DAYS.repeat(5)), text(STATIONS * 24)])
    head = new_head(per_node=True).fit(
        pd.DataFrame(cube.reshape(-1, 3), rows), mixed(TARGETS, columns=False)
    )
    assert_close(head.W, new_head(per_node=True).fit(cube, TARGETS).W)
