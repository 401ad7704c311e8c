"""Feeds that misbehave: sparse readings, moving levels, related channels and false readings."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from field_problems import network, rms, saved_chain, true_conditional
from problems import relative_error
from scipy.ndimage import gaussian_filter1d

from torch_nrlrg import Interpolator, NRLRGHead, NRLRGWarning
from torch_nrlrg.graph import kriging_graph

ROWS, STATIONS = np.arange(480)[:, None], np.arange(8)
PATTERNS = {
    "every third row": (ROWS + 0 * STATIONS) % 3 > 0,
    "every twelfth row": (ROWS + 0 * STATIONS) % 12 > 0,
    "own clocks": (ROWS + STATIONS) % 4 > 0,
    "two shifts": (ROWS + STATIONS) % 2 > 0,
    "different rates": ROWS % (1 + STATIONS) > 0,
    "one quick station": ROWS % np.where(STATIONS, 6, 1) > 0,
    "a rate that changes": (ROWS + 0 * STATIONS) % np.where(ROWS < 100, 1, 6) > 0,
    "90 % at random": np.random.default_rng(0).random((480, 8)) < 0.9,
}


def covered(errors, std):
    return (abs(np.asarray(errors)) < 1.645 * np.asarray(std)).mean()


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("kind", ["related", "unrelated", "smooth"])
def test_sparse_readings_are_filled_about_as_well_as_by_lines(pattern, kind, request):
    if (pattern, kind) == ("two shifts", "smooth"):
        request.applymarker(pytest.mark.xfail(reason="a limit that the manual names", strict=True))
    data, gaps = network(rows=480, gaps=0, memory=0.97), PATTERNS[pattern]
    errors = data.truth - data.means
    if kind == "unrelated":
        errors = errors @ np.linalg.inv(np.linalg.cholesky(data.covariance)).T
    truth = 10 + (gaussian_filter1d(errors, 1.0, 0) if kind == "smooth" else errors)
    data.readings = np.where(gaps, np.nan, truth)
    lines = pd.DataFrame(data.readings).interpolate(limit_direction="both").to_numpy()
    data.features = np.c_[np.sin(ROWS / 50), np.cos(ROWS / 50)]
    filled = data.field()(data.features, data.readings).numpy()
    assert rms(filled - truth) < 1.15 * rms(lines - truth)


@pytest.fixture(scope="module")
def data():
    return network(12, 700, gaps=0.1)


@pytest.fixture(scope="module")
def past(data):
    return replace(data, features=data.features[:300], readings=data.readings[:300])


@pytest.fixture(scope="module")
def field(past):
    return past.field()


def outage_errors(field, data, shifts):
    """The errors and bands in outages of the last station, in rows after the fit."""
    truth, readings = (each[300:] + shifts for each in (data.truth, data.readings))
    gaps = np.s_[(np.arange(400) % 100 >= 40) & (np.arange(400) % 100 < 60), -1]
    readings[gaps] = np.nan
    errors = field(data.features[300:], readings).numpy() - truth
    return errors[gaps], field.predict_std(data.features[300:], readings)[gaps]


@pytest.mark.parametrize(
    "shifts",
    [
        3.0 * (np.arange(12) == 11),
        np.r_[0, -2, np.zeros(7), 4, 0, 3],
        3.0 * (np.arange(12) == 11) * (ROWS[:400] >= 200),
        3.0 * (np.arange(12) == 11) * ROWS[:400] / 400,
        3.0 * (np.arange(12) < 3),
    ],
    ids=["one sensor", "three sensors", "within the call", "a drift", "only its neighbours"],
)
def test_the_readings_of_a_call_move_the_levels(data, field, shifts):
    errors, std = outage_errors(field, data, shifts)
    assert rms(errors) < 1.25 * rms(outage_errors(field, data, 0)[0])
    assert covered(errors, std) > 0.8


def test_a_newcomer_that_starts_to_report_needs_no_new_fit(data, past, field):
    old = replace(past, places=past.places[:-1], readings=past.readings[:, :-1])
    joined = Interpolator(old.head().grow_at(past.places[-1]))
    joined.fit(past.features, np.c_[old.readings, np.full(300, np.nan)])
    errors, std = outage_errors(joined, data, 3.0 * (np.arange(12) == 11))
    assert rms(errors) < 1.25 * rms(outage_errors(field, data, 0)[0])
    assert 0.8 < covered(errors, std) < 0.98


def test_a_spike_moves_no_level(data, field):
    readings = data.readings[300:400].copy()
    readings[60:80, 0] = np.nan
    expected = field(data.features[300:400], readings)
    readings[45, 0] = data.truth[345, 0] + 8
    assert rms((field(data.features[300:400], readings) - expected)[60:80, 0]) < 0.1


@pytest.mark.parametrize("helped", [0, 1])
def test_related_channels_help_each_other(helped):
    data, own = network(8, 400, gaps=0), network(8, 400, gaps=0, seed=1)
    truth = np.stack([data.truth, 50 - 20 * data.truth + 6 * (own.truth - own.means)], -1)
    readings, rows = truth.copy(), np.arange(400)[:, None] + 5 * np.arange(8)
    one, both = rows % 40 < 5, (rows + 18) % 40 < 3
    readings[one, helped] = readings[both] = np.nan
    alone = replace(data, readings=readings[..., helped])
    before = alone.field()(data.features, alone.readings).numpy() - truth[..., helped]
    field = replace(data, readings=readings).field()
    errors = (field(data.features, readings).numpy() - truth)[..., helped]
    std = field.predict_std(data.features, readings)[..., helped]
    assert rms(errors[one]) < 0.55 * rms(before[one])
    assert rms(errors[both]) < 1.05 * rms(before[both])
    for gaps in one, both:
        assert 0.8 < rms(std[gaps]) / rms(errors[gaps]) < 1.4  # gaps blur so close a relation


def test_a_station_that_tune_switched_off_informs_no_other():
    data = network(12, 100)
    stuck = np.where(np.isnan(data.readings[:, 0]), np.nan, 7.0)
    best = true_conditional(replace(data, readings=data.readings * np.r_[np.nan, [1] * 11]), ...)[0]
    data.readings[:, 0] = stuck
    head = NRLRGHead(2, kriging_graph(data.places, metric="euclidean"), bias=True)
    field = Interpolator(head.tune(data.features, data.readings)).fit(data.features, data.readings)
    filled, cells = field(data.features, data.readings).numpy(), field.at(data.places[0])
    other = data.readings + np.r_[2, np.zeros(11)]
    np.testing.assert_array_equal(field(data.features, other)[:, 1:], filled[:, 1:])
    assert cells(data.features, other).equal(cells(data.features, data.readings))
    assert (filled[stuck == 7, 0] == 7).all()
    assert rms((filled - best)[stuck != 7, 0]) < 0.5
    assert field.z_scores(data.features, data.readings)[:, 0].nanmedian() < -3


@pytest.mark.parametrize("value", [-9999, 400])
def test_a_wild_reading_is_named(past, field, value):
    readings = pd.DataFrame(past.readings.copy(), pd.date_range("2025-01-01", periods=300))
    readings.iloc[5, 2] = value
    for call, rows in (Interpolator(field.head).fit, 300), (field, 6), (field.at([0.5, 0.5]), 6):
        with pytest.warns(NRLRGWarning, match=rf"row 5 \(2025-01-06.*node 2 is {value},.*1 in all"):
            call(past.features[:rows], readings[:rows])


def test_a_reading_within_the_years_range_can_be_wild():
    data = network(12, 100)
    data.readings += 100 * data.features[:, :1]
    field = data.field()
    data.readings[9, 3] = data.truth[9, 3] + 100 * data.features[9, 0] + 40
    with pytest.warns(NRLRGWarning, match="row 9, node 3 is"):
        field(data.features, data.readings)


def test_codes_for_missing_readings_inform_no_fill(past, field):
    coded, blank = past.readings.copy(), past.readings.copy()
    coded[20:90, 1], coded[7], blank[20:90, 1], blank[7] = -9999, 999.9, np.nan, np.nan
    with pytest.warns(NRLRGWarning, match="82 in all"):
        filled = Interpolator(field.head).fit(past.features, coded)(past.features, coded).numpy()
    expected = Interpolator(field.head).fit(past.features, blank)(past.features, blank).numpy()
    assert relative_error(filled, np.where(np.isnan(coded), expected, coded)) < 1e-12


@pytest.mark.parametrize("rows", [slice(0, 14), slice(5, 6), slice(1, 3)])
def test_z_scores_are_the_dense_leave_one_out(rows):
    data = network(gaps=0.3)
    data.readings[[7, 8]], data.readings[[3, 11, 12]] = np.nan, data.truth[[3, 11, 12]]
    field, features, readings = data.field(), data.features[rows], data.readings[rows]
    whitening, values, *_ = saved_chain(field, readings - field.head(features).numpy())
    covariance, expected = np.linalg.inv(whitening.T @ whitening), np.full(values.shape, np.nan)
    for left_out in (seen := np.flatnonzero(np.isfinite(values))):
        others = seen[seen != left_out]
        gain = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, left_out])
        variance = covariance[left_out, left_out] - gain @ covariance[others, left_out]
        expected.flat[left_out] = (
            values.flat[left_out] - gain @ values.flat[others]
        ) / variance**0.5
    counts, steps = np.isfinite(values).sum(1), np.arange(len(values))
    medians = pd.DataFrame(abs(expected)).quantile(0.5, axis=1, interpolation="lower").fillna(0)
    near = abs(steps - steps[:, None]) <= 3
    expected /= ((near @ (counts * medians.to_numpy() / 0.6745) + 30) / (near @ counts + 30))[
        :, None
    ]
    # And then by the station's errors within 12 rows, and by those of the 7 others in its row.
    squares, in_time = np.nan_to_num(expected) ** 2, abs(steps - steps[:, None]) <= 12
    squares, counts = (
        4 + in_time @ each + each.sum(1, keepdims=True) - 2 * each
        for each in (squares, 1.0 * np.isfinite(values))
    )
    expected *= np.sqrt(counts / squares)
    np.testing.assert_allclose(field.z_scores(features, readings), expected, atol=1e-8)


def test_z_scores_are_standard_and_find_false_readings_alone(data, field):
    features, readings = data.features[300:], data.readings[300:].copy()
    assert np.nanstd(field.z_scores(features, readings)) == pytest.approx(1, rel=0.1)
    readings[50, 4], readings[200, 2], readings[300, 7] = data.truth[350, 4] - 3, 5000, -9999
    flagged = field.z_scores(features, readings).abs() > 6
    assert flagged.nonzero().tolist() == [[50, 4], [200, 2], [300, 7]]
