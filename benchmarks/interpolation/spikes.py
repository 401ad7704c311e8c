"""How well z_scores finds made-up spikes, beside the usual checks. A peer yields several scores."""

from importlib.util import find_spec

import numpy as np
import pandas as pd
import protocol
from scores import regressed, tuned
from sklearn.metrics import average_precision_score
from speed.measure import row, table

from torch_nrlrg import Interpolator
from torch_nrlrg.demo import _baselines

NEIGHBOURS = 12


def on_neighbours(network, past, readings):
    """The error of each station's regression on its neighbours, whose gaps are first kriged."""
    places = network.coordinates
    rough = _baselines.kriged_anomalies(places, network.features, np.r_[past, readings])
    errors = np.r_[past, readings]
    for station, nearest in enumerate(_baselines.chords(places, places).argsort(1)):
        inputs = np.c_[rough[:, nearest[1 : NEIGHBOURS + 1]], network.features]
        errors[:, station] -= regressed(inputs[: len(past)], past[:, station], inputs)
    yield from standardised(errors, len(past))


def running_median(network, past, readings):
    series = pd.DataFrame(np.r_[past, readings])
    for window in 3, 5, 9:
        medians = series.rolling(window, center=True, min_periods=1).median()
        yield from standardised((series - medians).to_numpy(), len(past))


def standardised(errors, first):
    """In each station's usual error, and in its mean error over the nearby rows as well."""
    sizes = abs(errors) / np.nanstd(errors[:first], 0)
    nearby = pd.DataFrame(sizes).rolling(25, center=True, min_periods=1).mean().to_numpy()
    return sizes[first:], (sizes / (nearby + 0.5))[first:]


def buddy_check(network, past, readings):
    """The number of thresholds at which titanlib flags a departure from the station's mean."""
    import titanlib

    places, anomalies = network.coordinates, readings - np.nanmean(past, 0)
    radius = 6.371e6 * np.median(np.sort(_baselines.chords(places, places))[:, NEIGHBOURS])
    for least_std in np.array([0.1, 0.5]) * pd.DataFrame(anomalies).std(axis=1, ddof=0).median():
        scores = np.zeros(readings.shape)
        for counts, values in zip(scores, anomalies, strict=True):
            if (seen := ~np.isnan(values)).any():
                points = titanlib.Points(*places[seen].T, np.zeros(seen.sum()))
                for threshold in 1.25 ** np.arange(2, 14):
                    settings = [radius], [3], threshold, -1, 0, least_std, 1
                    flags = titanlib.buddy_check(points, values[seen], *settings)
                    counts[seen] += flags
                    if not flags.any():
                        break
        yield scores


def z_scores(network, past, readings):
    before, features = np.split(network.features, [len(past)])
    field = Interpolator(tuned(before, past, network.coordinates)).fit(before, past)
    yield field.z_scores(features, readings).abs().numpy()


def report(networks):
    methods = {"regression on neighbours": on_neighbours, "running median": running_median}
    if find_spec("titanlib"):
        methods["titanlib's buddy check"] = buddy_check
    methods["z_scores"], results = z_scores, []
    table("Average precision in finding spikes", "network", *methods)
    for network in networks:
        readings, spiked = protocol.with_spikes(network)
        past, seen = network.readings[: network.first_scored], ~np.isnan(readings)
        ranks = (method(network, past, readings) for method in methods.values())
        results.append(
            [max(average_precision_score(spiked[seen], x[seen]) for x in each) for each in ranks]
        )
        row(network.name, *results[-1])
    row("mean", *np.mean(results, 0))
