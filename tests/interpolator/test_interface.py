"""The interpolator's input, its errors, and how it follows the head and is saved."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
import torch
import xarray as xr
from field_problems import COSTS, network
from problems import FIXTURES, relative_error

from torch_nrlrg import Interpolator, NotFittedError, NRLRGHead, NRLRGWarning

DAYS, NAMES = pd.date_range("2025-01-01", periods=60), list("abcdefgh")


@pytest.fixture(scope="module")
def data():
    return network()


@pytest.fixture(scope="module")
def field(data):
    return data.field()


@pytest.fixture(scope="module")
def labelled(data):
    features = pd.DataFrame(data.features, DAYS, ["sun", "wind"])
    readings = pd.DataFrame(data.readings, DAYS, NAMES)
    head = data.head().fit(features, readings)
    return Interpolator(head).fit(features, readings[NAMES[::-1]]), features, readings


def test_tables_are_aligned_by_their_labels(data, field, labelled):
    named, features, readings = labelled
    expected = field(data.features, data.readings)
    shuffled = readings.iloc[::-1, ::-1]
    assert relative_error(named(features[["wind", "sun"]], shuffled), expected) < 1e-9
    frames = (pl.from_pandas(each.reset_index()) for each in (features, shuffled))
    assert relative_error(named(*frames), expected) < 1e-9
    arrays = (xr.DataArray(each.rename_axis("time")) for each in (features, shuffled))
    assert relative_error(named(next(arrays), next(arrays).T), expected) < 1e-9


def test_channels_are_aligned_by_their_labels(data):
    warm = xr.DataArray(data.readings, {"time": DAYS, "station": NAMES})
    both = xr.Dataset({"warm": warm, "cold": -warm})
    field = Interpolator(data.head().fit(data.features, both)).fit(data.features, both)
    assert field(data.features, both[["cold", "warm"]]).equal(field(data.features, both))


@pytest.mark.parametrize(
    ("rows", "message"), [(slice(None, None, -1), "oldest first"), ([0, 1, 3, 4], "even steps")]
)
def test_dates_must_be_in_order_and_even(labelled, rows, message):
    named, features, readings = labelled
    with pytest.raises(ValueError, match=message):
        named(features.iloc[rows], readings.iloc[rows])


def test_features_per_node_may_be_stacked_like_pygs(data):
    field, inputs = data.field("per_node"), data.inputs("per_node")
    assert field(inputs.reshape(-1, 2), data.readings.ravel()).equal(field(inputs, data.readings))


@pytest.mark.parametrize("call", ["fit", "forward", "predict_std", "z_scores"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, y: (x, y[:, :7]), r"readings must have shape \[60, 8\], got \[60, 7\]"),
        (lambda x, y: (x, y[:59]), r"readings must have shape \[60, 8\], got \[59, 8\]"),
        (lambda x, y: (x[:, :1], y), r"features must have shape"),
        (lambda x, y: (x[0], y[0]), r"pass one row as features\[None\]"),
        (lambda x, y: (x[:0], y[:0]), "one or more rows"),
        (lambda x, y: (x * np.nan, y), "features must be finite"),
        (lambda x, y: (x, y * np.inf), "readings must be finite, or NaN"),
        (lambda x, y: (x, None), "readings must be an array of numbers"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(data, field, call, spoil, message):
    expected = field(data.features, data.readings)
    with pytest.raises(ValueError, match=message):
        getattr(field, call)(*spoil(data.features, data.readings))
    assert field(data.features, data.readings).equal(expected)


def test_what_it_needs_before_it_can_fill(data):
    with pytest.raises(ValueError, match="head must be an NRLRGHead, got Linear"):
        Interpolator(torch.nn.Linear(2, 8))
    with pytest.raises(NotFittedError, match="head is not fitted"):
        Interpolator(NRLRGHead(2, np.zeros((8, 8)))).fit(data.features, data.readings)
    with pytest.raises(NotFittedError, match="Interpolator is not fitted"):
        Interpolator(data.head())(data.features, data.readings)
    with pytest.raises(ValueError, match="at least one reading"):
        Interpolator(data.head()).fit(data.features, data.readings * np.nan)


def test_too_many_stations_are_refused_at_once():
    assert Interpolator(NRLRGHead(2, sp.csr_array((5000, 5000)))).head.num_nodes == 5000
    with pytest.raises(ValueError, match="up to 5,000 stations, got 5,001"):
        Interpolator(NRLRGHead(2, sp.csr_array((5001, 5001))))


@pytest.mark.parametrize(
    ("change", "columns"),
    [
        (lambda head: head.grow_at([0.5, 0.5]), [*range(8), 8]),
        (lambda head: head.grow(np.ones(8)), [*range(8), 8]),
        (lambda head: head.remove_nodes([0]), [*range(1, 8)]),
        (lambda head: head.remove_nodes([0]).grow_at([0.5, 0.5]), [*range(1, 8), 8]),
        (lambda head: setattr(head, "alpha", 50.0), [*range(8)]),
    ],
)
def test_a_changed_head_needs_a_new_fit(data, change, columns):
    field = data.field("paper")
    change(field.head)
    readings = np.c_[data.readings, np.full(60, np.nan)][:, columns]
    for call in field, field.predict_std:
        with pytest.raises(NotFittedError, match=r"head has changed.*call its fit again"):
            call(data.features, readings)
    assert field.fit(data.features, readings)(data.features, readings).isfinite().all()


@pytest.mark.parametrize("cost", COSTS)
def test_saved_copied_and_cast_it_fills_the_same(data, cost, tmp_path):
    field, arguments = data.field(cost), (data.inputs(cost), data.readings)
    torch.save(torch.nn.Sequential(field).state_dict(), tmp_path / "field.pt")
    loaded = torch.nn.Sequential(Interpolator(NRLRGHead(2)))
    loaded.load_state_dict(torch.load(tmp_path / "field.pt", weights_only=True))
    for other in loaded[0], pickle.loads(pickle.dumps(field)), copy.deepcopy(field).half():
        assert relative_error(other(*arguments), field(*arguments)) < 1e-12
        assert relative_error(other.predict_std(*arguments), field.predict_std(*arguments)) < 1e-12


def test_an_unfitted_state_loads_as_such(data):
    field = data.field()
    field.load_state_dict(Interpolator(data.head()).state_dict())
    with pytest.raises(NotFittedError, match="Interpolator is not fitted"):
        field(data.features, data.readings)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda saved: saved.update(format_version=torch.tensor(3)), "upgrade torch_nrlrg"),
        (lambda saved: saved.pop("offset"), "offset is missing"),
        (lambda saved: saved.update(later=saved["later"].half()), "later was cast"),
    ],
)
def test_a_newer_or_damaged_state_is_refused(field, spoil, message):
    spoil(saved := field.state_dict())
    with pytest.raises(RuntimeError, match=message):
        Interpolator(NRLRGHead(2)).load_state_dict(saved, strict=False)


@pytest.mark.parametrize("pickled", [False, True])
@pytest.mark.parametrize("version", [1, 2])
def test_each_format_fills_the_same(version, pickled):
    case = torch.load(FIXTURES / f"interpolator_format_{version}.pt", weights_only=False)
    field = case["pickled"] if pickled else Interpolator(NRLRGHead(2))
    if not pickled:
        field.load_state_dict(case["state_dict"])
    arguments = case["features"], case["readings"]
    for each in field, copy.deepcopy(field):
        assert relative_error(each(*arguments), case["filled"]) < 1e-10
        assert relative_error(each.predict_std(*arguments), case["std"]) < 1e-10


def test_format_1_takes_the_bounds_that_it_is_loaded_into():
    case = torch.load(FIXTURES / "interpolator_format_1.pt", weights_only=False)
    field, gaps = Interpolator(NRLRGHead(2), (None, 10.5)), case["readings"].isnan()
    field.load_state_dict(case["state_dict"])
    filled = field(case["features"], case["readings"])
    assert case["filled"][gaps].max() > 10.5
    assert relative_error(filled[gaps], case["filled"][gaps].clamp(max=10.5)) < 1e-10


@pytest.mark.parametrize(
    "bounds", [(10.5, None), (None, 11), ([10.5, None], np.array([11, -10.0])), (0, 9)]
)
def test_fills_and_maps_stay_within_the_bounds(data, bounds):
    data = replace(data, readings=np.stack([data.readings, -data.readings[::-1]], -1))
    free, bounded = data.field(), Interpolator(NRLRGHead(2))
    bounded.load_state_dict(data.field(bounds=bounds).state_dict())
    low, high = (np.array(side, float) for side in bounds)
    arguments, gaps = (data.features, data.readings), np.isnan(data.readings)
    expected = np.fmin(np.fmax(free(*arguments).numpy(), low), high)
    np.testing.assert_array_equal(bounded(*arguments), np.where(gaps, expected, data.readings))
    expected = np.fmin(np.fmax(free.at([0.5, 0.5])(*arguments).numpy(), low), high)
    np.testing.assert_array_equal(bounded.at([0.5, 0.5])(*arguments), expected)


@pytest.mark.parametrize("bounds", [0, (0,), (1, 0), (np.nan, 1), ("a", 1), ([0, 0], [1, 1, 1])])
def test_bad_bounds_are_refused(data, bounds):
    with pytest.raises(ValueError, match=r"bounds must be \(least, greatest\)"):
        Interpolator(data.head(), bounds)


def test_a_pair_of_bounds_for_each_channel_is_named(data):
    two = replace(data, readings=np.stack([data.readings, data.readings + 30], -1))
    with pytest.warns(NRLRGWarning, match="a pair for each channel"):
        two.field(bounds=[(-50, 60), (0, 100)])


def test_bounds_must_suit_the_channels(data):
    with pytest.raises(ValueError, match="each of the 1 channels, got 2"):
        data.field(bounds=([0, 0], None))


def test_results_are_float32_under_autocast(data, field):
    arguments = torch.tensor(data.features).bfloat16(), torch.tensor(data.readings).bfloat16()
    cells = field.at([0.5, 0.5])
    for call in field, field.predict_std, field.z_scores, cells, cells.predict_std:
        expected = call(*(each.float() for each in arguments))
        with torch.autocast("cpu"):
            torch.testing.assert_close(call(*arguments), expected, equal_nan=True)
