"""The error bars of ``predict_std``, on the networks and splits of the newcomer benchmark.

The rival is one constant width for each kind of station. Its user holds out each of four blocks of
the training days, and a quarter of the old stations with it, and takes the width of least CRPS.
"""

import copy
from collections import defaultdict
from dataclasses import replace

import numpy as np
from accuracy import OURS, print_table
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from torch_nrlrg import NRLRGHead
from torch_nrlrg.graph import knn_graph

COUNTS, FOLDS, OWN_INPUTS = (0, 5, 30), 4, 8
KINDS = ["old", *(f"new, {count}" for count in COUNTS)]
KRIGING, KNN = "kriging", "head, knn graph"


def crps(errors, std):
    """The mean over the readings, for normal distributions."""
    z = errors / std
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return np.mean(std * (z * (2 * ndtr(z) - 1) + 2 * density - np.pi**-0.5))


def coverage(errors, std):
    return np.mean(np.abs(errors) <= ndtri(0.95) * std)


def coverage_of_highest(errors, std):
    """In the fifth of the readings that are predicted highest."""
    return np.mean((np.abs(errors) <= ndtri(0.95) * std)[-(len(errors) // 5) :])


def best_width(errors):
    bounds = 0, 3 * np.sqrt(np.mean(errors**2))
    return minimize_scalar(lambda width: crps(errors, width), bounds=bounds).x


def scored(head, features, readings, first=0):
    """The errors and standard deviations at the readings of the nodes from ``first`` on.

    They are in the order of the predictions, the highest last.
    """
    seen = ~np.isnan(readings)
    predicted, std = (call(features).numpy()[:, first:][seen] for call in (head, head.predict_std))
    return np.stack([predicted - readings[seen], std])[:, predicted.argsort()]


def with_shared_features(head, split):
    """For each kind of station, its errors and standard deviations."""
    results = [scored(head, split.test_features, split.old.test)]
    for count in COUNTS:
        larger = copy.deepcopy(head).grow_at(split.new.coordinates, split.new.last(count))
        results.append(scored(larger, split.test_features, split.new.test, head.num_nodes))
    return results


def with_features_per_node(split):
    """A station's features are the readings of the inputs nearest to it, the nearest first."""
    places = np.concatenate([split.old.coordinates, split.new.coordinates])
    scale = [1, np.cos(np.radians(places[:, 0].mean()))]
    nearest = cdist(places * scale, split.input_coordinates * scale).argsort(1)[:, :OWN_INPUTS]
    rows, test_rows = split.features[:, nearest], split.test_features[:, nearest]
    graph, size = knn_graph(split.old.coordinates, metric="geodesic"), len(split.old.coordinates)
    head = NRLRGHead(rows.shape[2], graph, bias=True, per_node=True)
    head.tune(rows[:, :size], split.old.training)
    results = [scored(head, test_rows[:, :size], split.old.test)]
    for count in COUNTS:
        larger = copy.deepcopy(head)
        larger.grow_at(split.new.coordinates, split.new.last(count), features=rows[:, size:])
        results.append(scored(larger, test_rows, split.new.test, size))
    return results


def constant_widths(head, split):
    """For each kind of station, from the training days alone."""
    old, days, errors = split.old, np.arange(len(split.features)), defaultdict(list)
    for fold, held in enumerate(np.array_split(days, FOLDS)):
        features, readings = (np.delete(part, held, 0) for part in (split.features, old.training))
        unseen, truth = split.features[held], old.training[held]
        fitted = copy.deepcopy(head).fit(features, readings)
        errors[KINDS[0]].append((fitted(unseen).numpy() - truth).ravel())
        away = np.arange(head.num_nodes) % FOLDS == fold
        fitted.remove_nodes(away)
        for kind, count in zip(KINDS[1:], COUNTS, strict=True):
            recent = replace(old, training=readings[:, away]).last(count)
            larger = copy.deepcopy(fitted).grow_at(old.coordinates[away], recent)
            predicted = larger(unseen).numpy()[:, fitted.num_nodes :]
            errors[kind].append((predicted - truth[:, away]).ravel())
    return [best_width(each[~np.isnan(each)]) for each in map(np.concatenate, errors.values())]


def measure(split, tuned):
    """For each kind of station: the coverage by method, and the CRPS of the head and its rivals."""
    head = tuned[OURS][0]
    results = {KRIGING: with_shared_features(head, split)}
    if KNN in tuned:
        results["the paper's"] = with_shared_features(tuned[KNN][0], split)
        results["per node"] = with_features_per_node(split)
    errors = [each[0] for each in results[KRIGING]]
    results["one width"] = list(zip(errors, constant_widths(head, split), strict=True))
    hindsight = [(each, best_width(each)) for each in errors]
    figures = {
        name: [*(coverage(*pair) for pair in pairs), coverage_of_highest(*pairs[0])]
        for name, pairs in results.items()
    }
    scores = results[KRIGING], results["one width"], hindsight
    return figures, [[crps(*pair) for pair in pairs] for pairs in scores]


class Report:
    def __init__(self):
        self.measured = defaultdict(list)

    def add(self, network, split, tuned):
        self.measured[network.name].append(measure(split, tuned))

    def print(self):
        measured = self.measured
        rows = []
        for method in next(iter(measured.values()))[0][0]:
            means = {n: np.mean([c[method] for c, _ in each], 0) for n, each in measured.items()}
            means["mean"] = np.mean(list(means.values()), 0)
            rows += [
                [method, n, *(f"{100 * v:.1f}" for v in values)] for n, values in means.items()
            ]
        columns = ["cost", "network", *KINDS, "old, highest fifth"]
        print_table("Readings within the 90 % interval, in %", columns, rows)
        scores = {name: np.mean([s for _, s in each], 0) for name, each in measured.items()}
        rows = [[name, *(f"{v:.4g}" for v in each[0])] for name, each in scores.items()]
        print_table("The kriging cost's CRPS", ["network", *KINDS], rows)
        for at, rival in (1, "one width"), (2, "the best width in hindsight"):
            ratios = {name: each[0] / each[at] for name, each in scores.items()}
            ratios["geometric mean"] = np.exp(np.log(list(ratios.values())).mean(0))
            rows = [[name, *(f"{r:.3f}" for r in values)] for name, values in ratios.items()]
            print_table(f"The kriging cost's CRPS over that of {rival}", ["network", *KINDS], rows)
