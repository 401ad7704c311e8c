"""What the interpolator predicts at places that are no stations."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from field_problems import network, rms, saved_conditional, true_conditional
from problems import FIXTURES, relative_error
from scipy.spatial.distance import cdist

from torch_nrlrg import Interpolator, NRLRGHead
from torch_nrlrg.graph import kriging_graph

PLACES = np.array([[0.5, 0.5], [0.1, 0.9], [3.0, 3.0]])


def test_it_is_the_kriging_of_the_dense_conditional():
    data = network()
    data.readings[3], data.readings[5] = np.nan, data.truth[5]
    field, features, readings = data.field(), data.features[:10], data.readings[:10]
    saved = {key: value.numpy() for key, value in field.state_dict().items()}
    length, sill, nugget, smoothness = saved["kernel"][0]
    x = cdist(np.r_[data.places, PLACES], data.places) / length
    among, toward = np.split(sill * (1 + (smoothness - 0.5) * x) * np.exp(-x), [8])
    system = np.block([[among + nugget * np.eye(8), np.ones((8, 1))], [np.ones(8), 0]])
    solution = np.linalg.solve(system, (toward := np.c_[toward, np.ones(3)]).T).T
    weights, own = solution[:, :8], sill + nugget - (solution * toward).sum(1)
    mean, covariance, volatility = saved_conditional(field, readings - field.head(features).numpy())
    inherited = np.einsum("pi,ninj,pj->np", weights, covariance.reshape(10, 8, 10, 8), weights)

    cells, usual = field.at(PLACES), field.head.at(PLACES)(features).numpy()
    unit = saved["scale"].max()  # all stations have the same here
    assert relative_error(cells(features, readings), usual + mean @ weights.T) < 1e-9
    factors, shares = saved["surroundings"][0, 1:], abs(weights.T) / abs(weights).sum(1)
    own = own * (factors @ shares)
    std = unit * np.sqrt(volatility * (inherited + own[0]) + own[1])
    assert relative_error(cells.predict_std(features, readings), std) < 1e-8


def test_it_comes_near_the_conditional_of_the_true_model():
    data, rows = network(35, 200), slice(40)
    data.readings[:, 30:] = np.nan
    best, best_std = (each[:, 30:] for each in true_conditional(data, rows))
    old = replace(data, places=data.places[:30], readings=data.readings[:, :30])
    cells, arguments = old.field().at(data.places[30:]), (old.features[rows], old.readings[rows])
    truth = data.truth[rows, 30:]
    assert rms(cells(*arguments).numpy() - truth) < 1.1 * rms(best - truth)
    assert rms(cells.predict_std(*arguments)) == pytest.approx(rms(best_std), rel=0.15)


def test_channels_covariates_and_one_place():
    data, heights = network(), np.arange(8.0)
    readings = np.stack([data.readings, -data.readings], -1)
    graph = kriging_graph(data.places, metric="euclidean", covariates=heights)
    head = NRLRGHead(2, graph, bias=True).fit(data.features, readings)
    field = Interpolator(head).fit(data.features, readings)
    several = field.at(PLACES, heights[:3])(data.features, readings)
    assert relative_error(several[..., 1], -several[..., 0]) < 1e-6
    one = field.at(PLACES[1], heights[1])
    assert relative_error(one(data.features, readings), several[:, [1]]) < 1e-6
    assert one.predict_std(data.features, readings).shape == (60, 1, 2)


def test_it_does_not_follow_later_changes():
    data = network()
    field = data.field()
    cells = field.at(PLACES)
    expected = cells(data.features, data.readings)
    field.head.remove_nodes([0])
    field.fit(data.features, data.readings[:, 1:])
    for each in cells, copy.deepcopy(cells):
        assert relative_error(each(data.features, data.readings), expected) < 1e-12


def held_out(data, count, **covariates):
    """The errors and standard deviations at the last stations, which the fit does not see."""
    old, new = (
        {k: v[at] for k, v in covariates.items()} for at in (np.s_[:-count], np.s_[-count:])
    )
    graph = kriging_graph(data.places[:-count], metric="euclidean", **old)
    arguments = data.features, data.truth[:, :-count]
    field = Interpolator(NRLRGHead(2, graph, bias=True).fit(*arguments)).fit(*arguments)
    cells = field.at(data.places[-count:], **new)
    errors = cells(*arguments).numpy() - data.truth[:, -count:]
    return errors, cells.predict_std(*arguments).numpy()


def test_a_loud_region_keeps_its_scale_and_has_wider_bands():
    data = network(70, 150)
    sizes = np.exp(4 * data.places[:, 0])
    data.truth = sizes * (data.truth - data.means)
    (errors, std), sizes = held_out(data, 20), sizes[-20:]
    assert rms(errors / sizes) < 0.55  # of a signal of 1, and the true model leaves 0.4
    for part in np.array_split(sizes.argsort(), 2):
        assert 0.85 < (abs(errors) < 1.645 * std)[:, part].mean() < 0.95


def test_a_noisy_station_does_not_spoil_the_map():
    data = network(25, 300)
    head, arguments = data.head(), (data.features, data.readings)
    quiet = Interpolator(head).fit(*arguments).at(data.places[0] + 0.02)(*arguments)
    data.readings[:, 0] += 50 * np.random.default_rng(1).normal(size=300)
    noisy = Interpolator(head).fit(*arguments).at(data.places[0] + 0.02)(*arguments)
    assert rms(noisy - quiet) < 1.5  # kriging would pass on half of the 50


def test_it_follows_a_slope_in_a_covariate_that_changes_by_row():
    data, rng = network(70, 150), np.random.default_rng(1)
    heights, flat = rng.uniform(0, 2000, 70), held_out(data, 20)[0]
    data.truth += rng.normal(size=(150, 1)) * heights / 300
    errors, std = held_out(data, 20, covariates=heights)
    assert rms(errors) < 1.15 * rms(flat)
    assert 0.85 < (abs(errors) < 1.645 * std).mean() < 0.95


def test_it_saves_loads_and_pickles():
    data = network()
    cells, loaded = data.field(bounds=(10, None)).at(PLACES), network(5, seed=1).field().at([0, 0])
    loaded.load_state_dict(cells.state_dict())
    pickled = pickle.dumps(cells)
    assert b"_interpolation" not in pickled
    for other in loaded, pickle.loads(pickled):
        for call in "forward", "predict_std":
            actual, expected = (
                getattr(m, call)(data.features, data.readings) for m in (other, cells)
            )
            assert relative_error(actual, expected) < 1e-12


def test_a_released_pickle_draws_the_same_map():
    case = torch.load(FIXTURES / "interpolator_format_1_places.pt", weights_only=False)
    cells, arguments = case["pickled"], (case["features"], case["readings"])
    for each in cells, copy.deepcopy(cells):
        assert relative_error(each(*arguments), case["map"]) < 1e-10
        assert relative_error(each.predict_std(*arguments), case["std"]) < 1e-10
    # A new map of the format-1 fit has ordinary kriging weights in place of simple ones.
    again = cells._field.at(case["coordinates"], case["covariates"])(*arguments)
    assert rms(again - case["map"]) < 0.2 * rms(case["std"])


def test_it_needs_a_kriging_graph():
    with pytest.raises(ValueError, match="kriging_graph"):
        network().field("paper").at(PLACES)
