"""The kriging cost: growth by position, fits with gaps, and tuning.

Answers are checked against a fit from scratch at a tighter tolerance. The tests check that fit.
"""

import statistics
from dataclasses import replace

import numpy as np
import torch
from measure import medians_in_turn, peak_mib, row, table, timed
from workloads import outages, require_accuracy

from torch_nrlrg import NRLRGHead
from torch_nrlrg.graph import kriging_graph

WIDTH, WAVES = 32, 64


class Field:
    """Stations at random points. Weights and noise are smooth over about ten of their spacings."""

    def __init__(self, nodes, samples, width=WIDTH):
        rng = np.random.default_rng(0)
        self.places, self.width = rng.random((nodes, 2)) * nodes**0.5, width
        waves = np.cos(self.places @ rng.normal(0, 0.3, (2, WAVES)) + rng.uniform(0, 7, WAVES)).T
        features = rng.normal(size=(samples, width))
        amplitudes = features @ rng.normal(size=(width, WAVES)) / width**0.5
        targets = (amplitudes + rng.normal(size=(samples, WAVES))) @ waves / WAVES**0.5
        targets += 0.3 * rng.standard_normal(targets.shape, np.float32)
        self.features, self.targets = torch.from_numpy(features), torch.from_numpy(targets)
        default = kriging_graph(self.places, metric="euclidean").kernel
        self.kernel = replace(default, shared_error=0.8)  # as tune leaves it on real networks

    def head(self, nodes=None, **options):
        graph = kriging_graph(self.places[:nodes], metric="euclidean", kernel=self.kernel)
        return NRLRGHead(self.width, graph, bias=True, **options)

    def with_gaps(self, share, length=1):
        mask = outages(*self.targets.shape, share, length, np.random.default_rng(1))
        return self.targets.masked_fill(torch.from_numpy(mask), torch.nan)


def _check(W, exact):
    require_accuracy(float(torch.dist(W, exact) / exact.norm()))


def kriging_grow(out, sizes=(1_000, 100_000), each=15):
    table(
        "grow_at on a kriging graph, K = 32, N = 256",
        *("M", "readings", "grow_at ms", "refit ms", "refit / grow_at", "graph and refit ms"),
    )
    for nodes in sizes:
        field, counts = Field(nodes + 3 * each, 256), (0, 5, 256)
        features, targets = field.features, field.targets
        head, times = field.head(nodes).fit(features, targets[:, :nodes]), {}
        for count in counts:
            for node in range(head.num_nodes, head.num_nodes + each):
                targets[: 256 - count, node] = torch.nan
                given = field.places[node], targets[:, node] if count else None
                times.setdefault(count, []).append(timed(lambda: head.grow_at(*given))[0])  # noqa: B023
        anew, fresh = timed(lambda: field.head().fit(features, targets))  # noqa: B023
        refit = timed(lambda: fresh.fit(features, targets))[0]  # noqa: B023
        fresh.tol = 1e-11
        _check(head.W, fresh.W)
        for count in counts:
            growing = statistics.median(times[count])
            row(nodes, count, growing, refit, refit / growing, anew)


def kriging_fit(out):
    table(
        "Fit on a kriging graph with 2 % gaps, N = 1,000",
        *("M", "K", "complete ms", "with gaps ms", "ratio"),
    )
    for nodes, width in (2_000, 128), (10_000, 32):
        field = Field(nodes, 1_000, width)
        head, cases = field.head(), (field.targets, field.with_gaps(0.02))
        calls = [lambda t=targets: head.fit(field.features, t) for targets in cases]  # noqa: B023
        complete, gappy = medians_in_turn(calls)
        W, head.tol = head.W.clone(), 1e-11
        _check(W, head.W)
        row(nodes, width, complete, gappy, gappy / complete)


def kriging_tune(out):
    table(
        "tune on a kriging graph, 30 % missing in runs of 30 samples",
        *("M", "K", "N", "seconds", "peak MiB"),
    )
    for nodes, width, samples in (400, 30, 1_000), (400, 128, 1_000), (20_000, 30, 256):
        row(nodes, width, samples, *_seconds_and_peak(Field(nodes, samples, width)))


def _seconds_and_peak(field):
    head, targets, times = field.head(), field.with_gaps(0.3, 30), []
    peak = peak_mib(lambda: times.append(timed(lambda: head.tune(field.features, targets))[0]))
    return times[0] / 1e3, peak
