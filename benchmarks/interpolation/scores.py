"""The interpolator's errors and bands on the tasks, beside the peers' errors."""

import copy

import numpy as np
import protocol
from joblib import Memory
from sklearn.linear_model import RidgeCV
from speed.measure import row, table, timed

from torch_nrlrg import Interpolator, NRLRGHead
from torch_nrlrg.demo import _baselines
from torch_nrlrg.graph import kriging_graph

BAND = 1.645  # standard deviations on either side, which hold 90 % of a normal distribution


def tuned(features, readings, coordinates):
    head = NRLRGHead(features.shape[1], kriging_graph(coordinates), bias=True)
    return head.tune(features, readings)


def mean_square(errors):
    return np.nanmean(np.square(errors))


def coverage(errors, std):
    return 100 * np.sum(abs(errors) <= BAND * std) / np.isfinite(errors).sum()


def gaps(networks, cache):
    imputer, ratios, bands = Memory(cache, verbose=0).cache(_baselines.iterative_imputer), [], []
    methods = "linear in time", "kriging of anomalies", "IterativeImputer", "Interpolator"
    table("RMSE at the gaps", "network", "run", *methods, "over the best peer", "% in the band")
    for network in networks:
        features, places = network.features, network.coordinates
        for run in protocol.RUNS:
            readings, hidden = protocol.with_gaps(network, run)
            field = Interpolator(tuned(features, readings, places)).fit(features, readings)
            fills = (
                _baselines.linear_in_time(readings),
                _baselines.kriged_anomalies(places, features, readings),
                imputer(features, readings),
                field(features, readings).numpy(),
            )
            errors = [(fill - network.readings)[hidden] for fill in fills]
            rmse = np.sqrt([mean_square(each) for each in errors])
            ratios.append(rmse[-1] / rmse[:-1].min())
            bands.append(
                coverage(errors[-1], field.predict_std(features, readings).numpy()[hidden])
            )
            row(network.name, run, *rmse, f"{ratios[-1]:.3f}", bands[-1])
    row("mean", *[""] * 5, f"{np.mean(ratios):.3f}", np.mean(bands))


def sparse(patterns):
    columns = "linear in time", "Interpolator", "ratio", "% in the band"
    table("RMSE with sparse readings", "network", "pattern", *columns)
    for name, network, hidden in patterns:
        features, readings = network.features, np.where(hidden, np.nan, network.readings)
        field = Interpolator(tuned(features, readings, network.coordinates)).fit(features, readings)
        fills = _baselines.linear_in_time(readings), field(features, readings).numpy()
        errors = [(fill - network.readings)[hidden] for fill in fills]
        linear, ours = np.sqrt([mean_square(each) for each in errors])
        band = coverage(errors[1], field.predict_std(features, readings).numpy()[hidden])
        row(network.name, name, linear, ours, f"{ours / linear:.3f}", band)


def channels(networks):
    columns = "regression", "each channel alone", "together", "% in the band"
    features, places = networks[0].features, networks[0].coordinates
    table(f"RMSE in NOAA's channels at {len(places)} stations, °F", "channel", "run", *columns)
    for run in protocol.RUNS:
        shown, hidden = zip(*(protocol.with_gaps(each, run) for each in networks), strict=True)
        readings = np.stack(shown, -1)
        field = Interpolator(tuned(features, readings, places)).fit(features, readings)
        together, std = (call(features, readings).numpy() for call in (field, field.predict_std))
        regressed = _regressed_channels(features, places, shown)
        for c, network in enumerate(networks):
            alone = Interpolator(tuned(features, shown[c], places)).fit(features, shown[c])
            fills = regressed[c], alone(features, shown[c]).numpy(), together[..., c]
            errors = [(fill - network.readings)[hidden[c]] for fill in fills]
            rmse = np.sqrt([mean_square(each) for each in errors])
            row(network.name, run, *rmse, coverage(errors[-1], std[..., c][hidden[c]]))


def _regressed_channels(features, places, shown):
    rough = np.stack([_baselines.kriged_anomalies(places, features, each) for each in shown])
    nearest, result = _baselines.chords(places, places).argsort(1)[:, :9], rough.copy()
    for channel, station in np.ndindex(len(shown), len(places)):
        columns = rough[:, :, nearest[station]].transpose(1, 0, 2).reshape(len(features), -1)
        inputs = np.c_[np.delete(columns, channel * nearest.shape[1], 1), features]
        result[channel, :, station] = regressed(inputs, shown[channel][:, station], inputs)
    return result


def regressed(inputs, targets, unseen):
    """Ridge regression where the targets are not NaN, at the best penalty by leave-one-out."""
    seen = ~np.isnan(targets)
    penalties = np.logspace(-3, 3, 13) * np.var(inputs, 0).mean()
    return RidgeCV(penalties).fit(inputs[seen], targets[seen]).predict(unseen)


def maps(networks):
    table("Maps at held-out stations", "network", "RMSE over that of kriging", "% in the band")
    for network in networks:
        scores = [_map_scores(network, choice) for choice in range(protocol.CHOICES)]
        ours, peer, band = np.mean(scores, 0)
        row(network.name, f"{np.sqrt(ours / peer):.3f}", band)


def _map_scores(network, choice):
    old, new = protocol.with_newcomers(network, choice)
    past, features = np.split(network.features, [network.first_scored])
    field = Interpolator(tuned(past, old.training, old.coordinates)).fit(past, old.training)
    cells = field.at(new.coordinates)
    errors = cells(features, old.test).numpy() - new.test
    peer = _baselines.kriged_newcomers(
        old.coordinates, new.coordinates, np.r_[old.training, old.test]
    )
    band = coverage(errors, cells.predict_std(features, old.test).numpy())
    return mean_square(errors), mean_square(peer[len(past) :] - new.test), band


def newcomers(networks):
    columns = [f"{n} readings: {kind}" for n in protocol.COUNTS for kind in ("ratio", "% in band")]
    table("New stations' RMSE over that of kriging plus an offset", "network", *columns)
    results = []
    for network in networks:
        scores = [list(_newcomer_scores(network, choice)) for choice in range(protocol.CHOICES)]
        ours, peer, bands = np.mean(scores, 0).T
        results.append(np.c_[np.sqrt(ours / peer), bands])
        row(network.name, *_cells(results[-1]))
    row("mean", *_cells(np.mean(results, 0)))


def _cells(result):
    return [cell for ratio, band in result for cell in (f"{ratio:.3f}", band)]


def _newcomer_scores(network, choice):
    """For each number of readings: our mean squared error, the peer's, and our coverage."""
    old, new = protocol.with_newcomers(network, choice)
    features, past = network.features, slice(network.first_scored)
    scored = np.s_[network.first_scored :, -len(new.coordinates) :]
    head, others = (
        tuned(features[past], old.training, old.coordinates),
        np.r_[old.training, old.test],
    )
    kriged = _baselines.kriged_newcomers(old.coordinates, new.coordinates, others)
    for count in protocol.COUNTS:
        own = np.r_[new.last(count), np.full_like(new.test, np.nan)]
        readings, larger = np.c_[others, own], copy.deepcopy(head)
        field = Interpolator(larger.grow_at(new.coordinates, own[past]))
        field.fit(features[past], readings[past])
        errors = field(features, readings).numpy()[scored] - new.test
        peer = _baselines.shifted(kriged, own)[scored] - new.test
        std = field.predict_std(features, readings).numpy()[scored]
        yield mean_square(errors), mean_square(peer), coverage(errors, std)


def aqi36(network, training, truth):
    features, places = network.features, network.coordinates

    def interpolated(readings):
        head = tuned(features[training], readings[training], places)
        # The other months become gaps, so that the rows stay at even steps.
        field = Interpolator(head).fit(features, np.where(training[:, None], readings, np.nan))
        return field(features, readings).numpy()

    methods = {
        "linear in time": lambda: _baselines.linear_in_time(network.readings),
        "Interpolator": lambda: interpolated(network.readings),
        "Interpolator, on square roots": lambda: interpolated(np.sqrt(network.readings)) ** 2,
    }
    table(f"AQI-36, {np.isfinite(truth).sum():,} readings", "method", "MAE", "seconds")
    for name, method in methods.items():
        milliseconds, fill = timed(method)
        row(name, f"{np.nanmean(abs(fill - truth)):.2f}", milliseconds / 1e3)
