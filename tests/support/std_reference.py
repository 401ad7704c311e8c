"""The error bars of docs/method.md, node by node from the raw rows and with dense inverses.

It shares no code with the package, and takes only the fitted W and offsets from a head.
"""

from types import SimpleNamespace

import numpy as np
from kriging_reference import kriging_weights


def reference_std(head, graph, features, targets, weights, unseen, channel=None):
    """[len(unseen), M]. ``graph`` is a dense adjacency or a ``KrigingGraph``."""
    size, width = head.num_nodes, head.in_features
    features, unseen = (
        np.broadcast_to(np.reshape(rows, (len(rows), -1, width)), (len(rows), size, width))
        for rows in (features.numpy(), unseen.numpy())
    )
    pick = (...,) if channel is None else (..., channel)
    targets, weights, W = targets.numpy()[pick], weights.numpy(), head.W.numpy()[pick].T
    counted = weights[:, None] * ~np.isnan(targets)
    typical = counted if head.per_node else np.tile(weights[:, None], size)
    features, targets = np.nan_to_num(features), np.nan_to_num(targets)
    mean = np.einsum("nm,nmk->k", typical, features) / typical.sum() * head.bias
    values, vectors = np.linalg.eigh(
        np.einsum("nm,nmk,nml->kl", typical, features - mean, features - mean) / typical.sum()
    )
    rows, new_rows, theta = (features - mean) @ vectors, (unseen - mean) @ vectors, W @ vectors
    if head.bias:
        levels = head(np.tile(mean, (1, size, 1)) if head.per_node else mean[None])[0].numpy()[pick]
        theta, values = np.column_stack([theta, levels]), np.append(values, 1)
        rows, new_rows = (np.dstack([r, np.ones(r.shape[:2])]) for r in (rows, new_rows))
    residuals = targets - np.einsum("nmk,mk->nm", rows, theta)
    grams = np.einsum("nm,nmk,nml->mkl", counted, rows, rows)
    n = counted.sum(0)
    old = n >= (n @ n) / n.sum() / 2
    build = _kriged if head.kernel else _smoothed
    links, centres, hold, closeness, ridge = build(
        head, graph, theta, values, n, old, weights.sum()
    )

    def nearby(each, trust):
        spare = 0.1 * np.quantile([s for s in links @ trust if s > 0], 0.5, method="lower")
        overall = np.average(each, weights=trust)
        return (links @ (trust * each) + spare * overall) / (links @ trust + spare)

    inverses = [np.linalg.inv(grams[m] + np.diag(hold[m] + ridge[m])) for m in range(size)]
    freedom = (n - [np.trace(inverses[m] @ grams[m]) for m in range(size)]).clip(0)
    own = (counted * residuals**2).sum(0) / np.where(freedom > 0, freedom, np.inf)
    around, trust = nearby(own, freedom), freedom / (freedom + 30)
    quiet = around * np.maximum(own / around, np.exp(-freedom)) ** trust
    noise = np.where(own < around, quiet, trust * own + (1 - trust) * around)

    diagonals, steps = np.einsum("mkk->mk", grams), theta - centres
    slopes = np.einsum("nm,nmk->mk", counted * residuals, rows)
    losses = (steps**2 * diagonals + 2 * steps * slopes) * old[:, None]
    energy = diagonals[old].sum(0)
    each = (losses * closeness).sum(1).clip(0) / n.clip(1e-300)
    uneven = nearby(np.sqrt(each), n * old) ** 2 / np.average(each, weights=n * old)
    apart = uneven[:, None] * ((losses * closeness).sum(0) / energy).clip(0)
    apart /= closeness.clip(1e-100)
    if not head.kernel:
        anywhere = theta[old].var(0, ddof=1) + (theta[old].mean(0) - theta) ** 2
        apart = np.minimum(apart, np.maximum(anywhere, losses.sum(0) / energy))
    apart += noise[:, None] / (diagonals + hold + ridge)[old].mean(0)

    columns = []
    for m, inverse in enumerate(inverses):
        pulled = noise[m] * hold[m] if old[m] else hold[m] ** 2 * apart[m]
        middle = noise[m] * (grams[m] + np.diag(ridge[m])) + np.diag(pulled)
        covariance = inverse @ middle @ inverse
        columns.append(noise[m] + (new_rows[:, m] @ covariance * new_rows[:, m]).sum(1))
    return np.sqrt(np.stack(columns, 1))


def _per_direction(head, weights, level):
    return np.append(np.broadcast_to(weights, head.in_features), [level] * head.bias)


def _smoothed(head, graph, theta, values, n, old, total):
    edges, nodes = graph.numpy(), range(len(n))
    links, others = edges * old, (1 - np.eye(len(n))) * old / old.sum()
    reach = links.sum(1)
    for m in np.flatnonzero(~old):
        passed = (j for j in nodes if not old[j] and edges[m, j] and links[j].any())
        reach[m] += sum(1 / (1 / edges[m, j] + 1 / links[j].sum()) for j in passed)
    smoothing = total * values * _per_direction(head, head.beta, head.bias_beta)
    pooling = total * values * head.pooling
    hold = np.outer(reach, smoothing) + np.outer(others.sum(1), pooling)
    hold += _per_direction(head, head.alpha, 0)
    centres = (links @ theta * smoothing + others @ theta * pooling) / hold
    return links, centres, hold, reach[:, None], 0 * hold


def _kriged(head, graph, theta, values, n, old, total):
    kriged, variances = np.zeros((len(n), len(n))), np.zeros((len(n), 1))
    for m in range(len(n)):
        order = [j for j in np.flatnonzero(old) if j != m] + [m]
        last = SimpleNamespace(**vars(graph) | {"coordinates": graph.coordinates[order]})
        kriged[m, order], variances[m] = (part[-1] for part in kriging_weights(last))
    values, q = values[: head.in_features], head.kernel.isotropy
    floor = np.exp(np.log(values + head.alpha / total).mean())
    metric = head.beta * len(values) * ((1 - q) * values + q * floor)
    hold = _per_direction(head, metric, head.bias_beta) / np.sqrt(variances)
    ridge = np.outer(n / total, _per_direction(head, head.alpha, 0))
    return kriged.clip(0) / variances, kriged @ theta, hold, 1 / variances, ridge
