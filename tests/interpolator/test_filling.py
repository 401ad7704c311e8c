"""What the interpolator fills in, against dense Gaussian conditionals and the truth."""

import numpy as np
import pytest
import torch
from field_problems import COSTS, network, rms, saved_chain, saved_conditional, true_conditional
from problems import relative_error

from torch_nrlrg import Interpolator, NRLRGHead
from torch_nrlrg._interpolation import conditional
from torch_nrlrg.graph import knn_graph


def assert_is_the_dense_conditional(field, features, readings):
    means, saved = field.head(features).numpy(), field.state_dict()
    mean, covariance, volatility = saved_conditional(field, readings - means)
    assert relative_error(field(features, readings), means + mean) < 1e-9
    variance = volatility * covariance.diagonal().reshape(mean.shape)
    std = np.sqrt(variance + saved_chain(field, readings - means)[-1]) * saved["scale"].numpy()
    assert relative_error(field.predict_std(features, readings), std * np.isnan(readings)) < 1e-8


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("rows", [slice(0, 14), slice(5, 6), slice(7, 9)])
def test_it_is_the_conditional_of_its_saved_model(cost, rows):
    data = network()
    data.readings[[0, 7, 8, 13]] = data.readings[:, 2] = np.nan
    data.readings[3] = data.truth[3]
    assert_is_the_dense_conditional(data.field(cost), data.inputs(cost)[rows], data.readings[rows])


def test_it_is_the_same_when_the_factors_do_not_fit_in_memory(monkeypatch):
    data = network(gaps=0.4)
    monkeypatch.setattr(conditional, "_HELD_ENTRIES", 25)
    assert_is_the_dense_conditional(data.field(), data.features[:20], data.readings[:20])


@pytest.mark.parametrize("cost", COSTS)
def test_it_comes_near_the_conditional_of_the_true_model(cost):
    data, rows = network(25, 500), slice(440, None)
    best, best_std = true_conditional(data, rows)
    field, gaps = data.field(cost), np.isnan(data.readings[rows])
    arguments = data.inputs(cost)[rows], data.readings[rows]
    errors = (field(*arguments).numpy() - data.truth[rows])[gaps]
    assert rms(errors) < 1.05 * rms((best - data.truth[rows])[gaps])
    assert rms(field.predict_std(*arguments)[gaps]) == pytest.approx(rms(best_std[gaps]), rel=0.1)


@pytest.mark.parametrize("placed", [0, 20])
def test_stations_need_no_positions(placed):
    data = network(25, 500)
    graph = knn_graph(data.places[:20], metric="euclidean") if placed else np.zeros((20, 20))
    head = NRLRGHead(2, graph, beta=0.1, bias=True).fit(data.features, data.readings[:, :20])
    head.grow(np.eye(5, 25), data.readings[:, 20:])
    filled = Interpolator(head).fit(data.features, data.readings)(data.features, data.readings)
    rows = slice(440, None)
    best = true_conditional(data, rows)[0]
    assert rms(filled.numpy()[rows] - data.truth[rows]) < 1.1 * rms(best - data.truth[rows])


def test_it_learns_that_one_station_leads_another():
    data = network(rows=300, gaps=0)
    data.truth[1:, 1] = data.means[1:, 1] + (data.truth - data.means)[:-1, 0]
    data.readings = data.truth.copy()
    data.readings[10::10, 1] = np.nan
    filled = data.field()(data.features, data.readings).numpy()
    assert rms((filled - data.truth)[10::10, 1]) < 0.2  # the other stations alone leave 0.6


def test_a_loud_station_does_not_spoil_the_others():
    data = network(15, 200)
    quiet = data.field("paper")(data.features, data.readings).numpy()
    head = data.head("paper")
    data.readings[:, 0] += 1000 * np.random.default_rng(1).normal(size=200)
    loud = Interpolator(head).fit(data.features, data.readings)(data.features, data.readings)
    assert rms((loud.numpy() - data.truth)[:, 1:]) < 1.1 * rms((quiet - data.truth)[:, 1:])


def test_the_bands_widen_in_a_volatile_spell():
    data = network(25, 100)
    field, stormy = data.field(), data.means + 3 * (data.readings - data.means)
    calm, wide = (field.predict_std(data.features, each) for each in (data.readings, stormy))
    assert 2.5 < rms(wide) / rms(calm) < 3.1


@pytest.mark.parametrize("count", [0, 5])
def test_a_newcomer_follows_its_neighbours_and_learns_its_offset(count):
    data = network(25, 200)
    data.truth[:, -1] += 3 * (count > 0)
    data.readings[:, -1] = np.nan
    best = true_conditional(data, slice(60))[0][:, -1] + 3 * (count > 0)
    data.readings[200 - count :, -1] = data.truth[200 - count :, -1]
    data.means += (levels := np.random.default_rng(0).normal(size=25) * (count > 0))
    data.readings += levels
    field = data.field()
    errors = (field(data.features, data.readings).numpy() - data.truth - levels)[:60, -1]
    assert rms(errors) < (2 if count else 1.2) * rms(best - data.truth[:60, -1])


@pytest.mark.parametrize(("stations", "rows"), [(1, 30), (2, 2), (8, 1), (30, 5)])
def test_small_networks_and_short_records(stations, rows):
    data = network(stations, rows, gaps=0)
    data.readings[-1, -1] = np.nan
    assert_is_the_dense_conditional(data.field(), data.features, data.readings)


def test_constant_readings_at_one_position_are_filled_with_that_constant():
    data = network()
    data.places[:], data.readings = 0.5, 0 * data.readings + 7
    assert relative_error(data.field()(data.features, data.readings), 0 * data.truth + 7) < 1e-6


def test_a_long_silence_returns_to_the_head():
    data = network(rows=1000)
    data.readings[200:] = np.nan
    field = data.field()
    assert rms((field(data.features, data.readings) - field.head(data.features))[300:]) < 0.1
    assert 0.7 < field.predict_std(data.features, data.readings)[300:].mean() < 1.3


def test_the_unit_of_the_readings_does_not_matter():
    data = network()
    expected = data.field()(data.features, data.readings)
    data.readings *= 1e-9
    assert relative_error(1e9 * data.field()(data.features, data.readings), expected) < 1e-6


@pytest.mark.parametrize("cost", COSTS)
def test_unrelated_channels_are_filled_as_if_alone(cost):
    data, other = network(), network(seed=1).readings
    inputs, channels = data.inputs(cost), [data.readings, 100 * other]
    data.readings = np.stack(channels, -1)
    field = data.field(cost)
    together = field(inputs, data.readings), field.predict_std(inputs, data.readings)
    for channel, data.readings in enumerate(channels):
        field = data.field(cost)
        alone = field(inputs, data.readings), field.predict_std(inputs, data.readings)
        for actual, expected in zip(together, alone, strict=True):
            assert relative_error(actual[..., channel], expected) < 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_readings_come_back_unchanged(dtype):
    data = network()
    features = torch.tensor(data.features, dtype=torch.float32, requires_grad=True)
    readings = torch.tensor(data.readings, dtype=dtype)
    given, field = readings.clone(), data.field()
    filled, std = field(features, readings), field.predict_std(features, readings)
    seen = readings.isfinite()
    assert filled.dtype == std.dtype == dtype
    assert filled.isfinite().all()
    assert filled[seen].equal(readings[seen])
    assert (std > 0).equal(~seen)
    torch.testing.assert_close(readings, given, rtol=0, atol=0, equal_nan=True)
    assert field(features, data.truth).equal(torch.from_numpy(data.truth))
