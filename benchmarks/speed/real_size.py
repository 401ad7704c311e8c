"""Fitting and tuning with features per node at the size of METR-LA, on made-up data."""

import numpy as np
import torch
from measure import peak_mib, row, table, timed
from per_node import NODES, WINDOW, check_weights, drifting_windows, shares_of
from sklearn.linear_model import RidgeCV
from torch import nn
from workloads import make

from torch_nrlrg import NRLRGHead

ROWS, HORIZONS, BATCH = 24_000, 12, 256
COLUMNS = ("work", "seconds", "over the floor", "peak MiB")
RIDGE_NODES = 2


def real_size(out):
    table("Features per node: N = 24,000, M = 207, K = 64, C = 12, 5 % gaps", *COLUMNS)
    graph, batches = _batches(64, gaps=0.05)
    floor = _floor(batches)
    _measure("fit_batches", floor, lambda: _head(graph, 64).fit_batches(batches))
    head = _measure("tune_batches", floor, lambda: _head(graph, 64).tune_batches(batches))
    _measure('with loss="mae"', floor, lambda: _head(graph, 64).tune_batches(batches, loss="mae"))
    tenth = [tuple(torch.cat(part)[: ROWS // 10] for part in zip(*batches[:10], strict=True))]
    head = _measure("a tenth of the rows", floor, lambda: head.tune_batches(tenth))
    check_weights(head, graph, *tenth[0])
    seconds = _ridge_seconds(batches) * NODES / RIDGE_NODES
    row(
        f"RidgeCV for each node and horizon, from {RIDGE_NODES} nodes", seconds, seconds / floor, ""
    )


def real_size_wide(out):
    table("The same with K = 256, without gaps", *COLUMNS)
    graph, batches = _batches(256, gaps=0)
    _measure("tune_batches", _floor(batches), lambda: _head(graph, 256).tune_batches(batches))


def _batches(width, gaps):
    """A random ReLU layer on each node's window and its neighbours' mean."""
    torch.manual_seed(0)
    graph = make(NODES).graph
    windows, targets = drifting_windows(graph, ROWS, HORIZONS, gaps)
    layer, shares = nn.Linear(2 * WINDOW, width).requires_grad_(False), shares_of(graph)
    features = (layer(torch.cat([own, shares @ own], -1)).relu_() for own in windows.split(BATCH))
    return graph, list(zip(features, targets.split(BATCH), strict=True))


def _head(graph, width):
    return NRLRGHead(width, graph, beta=0.05, bias=True, per_node=True, pooling=0.1)


def _floor(batches):
    """The seconds for one Gram matrix for each node in float64, at the fastest of three cuts."""
    grams = torch.zeros(NODES, *[batches[0][0].shape[-1]] * 2, dtype=torch.float64)

    def summed(some, nodes):
        for features, _ in some:
            for rows, out in zip(
                features.transpose(0, 1).split(nodes), grams.split(nodes), strict=True
            ):
                rows = rows.double()
                out.baddbmm_(rows.mT, rows)

    nodes = min((16, 52, NODES), key=lambda count: timed(lambda: summed(batches[:4], count))[0])
    seconds = timed(lambda: summed(batches, nodes))[0] / 1e3
    row("the floor", seconds, 1, "")
    return seconds


def _measure(name, floor, call):
    found = []
    peak = peak_mib(lambda: found.extend(timed(call)))
    row(name, found[0] / 1e3, found[0] / 1e3 / floor, peak)
    return found[1]


def _ridge_seconds(batches):
    features, targets = (
        torch.cat([part[:, :RIDGE_NODES] for part in parts]).double().numpy()
        for parts in zip(*batches, strict=True)
    )

    def fit_all():
        for node, horizon in np.ndindex(targets.shape[1:]):
            seen = ~np.isnan(readings := targets[:, node, horizon])
            RidgeCV(np.logspace(-3, 4, 15)).fit(features[seen, node], readings[seen])

    return timed(fit_all)[0] / 1e3
