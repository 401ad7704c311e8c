"""Features per node: a training step, tuning and growth, and a refit that streams."""

from itertools import product
from math import tau

import numpy as np
import scipy.sparse as sp
import torch
from layer import require_single_gradient
from measure import median_ms, medians_in_turn, peak_mib, row, table, timed
from torch import nn
from torch_geometric.data import Data
from workloads import make, require_accuracy

from torch_nrlrg import NRLRGHead
from torch_nrlrg.backbones import WindowGNN

NODES, WINDOW, WIDTH = 207, 12, 32
OPTIONS = {"per_node": True, "bias": True, "beta": 0.05, "pooling": 0.1}
CASES = ((1, 0), (1, 0.02), (3, 0), (3, 0.02))  # channels, and the share of gaps


class LeanGNN(nn.Module):
    """Two layers on a dense adjacency. So cheap a backbone is the hardest case for the head."""

    def __init__(self, graph):
        super().__init__()
        self.shares = shares_of(graph)
        self.layers = nn.ModuleList(nn.Linear(2 * size, WIDTH) for size in (WINDOW, WIDTH))

    def forward(self, data):
        states = data.x[..., 0]
        for layer in self.layers:
            states = layer(torch.cat([states, self.shares @ states], -1)).relu()
        return states


def per_node_step(out):
    torch.manual_seed(0)
    graph = make(NODES).graph
    data = Data(edge_index=torch.from_numpy(np.stack(graph.tocoo().coords)).long())
    _forecasting_steps(graph, data)
    columns = ("backbone", "C", "gaps, %", "ours", "nn.Linear", "ours / Linear")
    table("Features per node: training step with its backbone, M = 207, N = 128, ms", *columns)
    for backbone in (WindowGNN(1, WIDTH), LeanGNN(graph)):
        for channels, share in CASES:
            windows, targets = drifting_windows(graph, 128, channels, share)
            data.x = windows[..., None]
            head = NRLRGHead(WIDTH, graph, **OPTIONS)
            times = _step_times(head, backbone, data, targets, graph)
            row(type(backbone).__name__, channels, round(100 * share), *times)


def _forecasting_steps(graph, data):
    """As in the forecasting benchmark: a batch is drawn from the history, and tells the time."""
    columns = ("neighbours", "β", "pooling", "gaps, %", "ours", "nn.Linear", "ours / Linear")
    table("Training step with WindowGNN, N = 32, M = 207, K = 48, C = 3, ms", *columns)
    for neighbours, (beta, pooling), share in product((0, 12), ((0, 5), (0.5, 2)), (0, 0.02)):
        windows, targets = drifting_windows(graph, 288, 3, share)
        batch = torch.randperm(288)[:32]
        phases = (batch[:, None, None] + torch.arange(WINDOW)).expand(-1, NODES, -1) * (tau / 288)
        data.x = torch.stack([windows[batch], phases.sin(), phases.cos()], -1)
        head = NRLRGHead(48, graph, **OPTIONS | {"alpha": 0.01, "beta": beta, "pooling": pooling})
        backbone = WindowGNN(3, 48, neighbours=neighbours)
        times = _step_times(head, backbone, data, targets[batch], graph)
        row(neighbours, beta, pooling, round(100 * share), *times)


def _step_times(head, backbone, data, targets, graph):
    """Under the head and under nn.Linear, and their ratio."""
    features, linear = backbone(data).detach(), nn.Linear(head.in_features, targets.shape[-1])
    check_weights(head.fit(features, targets), graph, features, targets)
    require_single_gradient(head, features, targets)
    seen, filled = ~targets.isnan(), targets.nan_to_num()
    steps = (
        lambda: head.cost(backbone(data), targets).backward(),
        lambda: ((linear(backbone(data)) - filled) * seen).square().mean().backward(),
    )
    own, plain = medians_in_turn(steps, 1.5)
    return own, plain, own / plain


def per_node_fit(out):
    columns = ("gaps, %", "tune and fit", "fit", "partial_fit, 1 row", "grow, 72 rows")
    table("Features per node: M = 207, K = 24, N = 1,600, C = 3, ms", *columns)
    torch.manual_seed(0)
    graph = make(NODES).graph
    for share in (0, 0.02):
        windows, targets = drifting_windows(graph, 1600, 3, share)
        features = torch.cat([windows, shares_of(graph) @ windows], -1)
        row(round(100 * share), *_fitting_times(features, targets, graph))


def _fitting_times(features, targets, graph):
    head = NRLRGHead(features.shape[-1], graph, **OPTIONS)
    tuning = timed(lambda: head.tune(features, targets))[0]
    fit = median_ms(lambda: head.fit(features, targets))
    check_weights(head, graph, features, targets)
    update = median_ms(lambda: head.partial_fit(features[:1], targets[:1]))
    edges, own = graph[[0]].toarray()[0], {"targets": targets[:72, 0], "features": features[:72, 0]}
    growths = []
    for _ in range(9):
        growths.append(timed(lambda: head.grow(edges, **own))[0])
        head.remove_nodes(NODES)
    return tuning, fit, update, float(np.median(growths))


def per_node_stream(out):
    columns = ("C", "gaps, %", "seconds, without making the batches", "peak MiB, with a batch")
    table("Features per node: M = 10,000, K = 32, N = 2,000 in batches of 50", *columns)
    graph = make(10_000).graph
    for channels, share in CASES:
        row(channels, round(100 * share), *_streamed(graph, channels, share))


def _streamed(graph, channels, share):
    """The same rows come in each batch, so the check need not see them all."""
    head, times = NRLRGHead(WIDTH, graph, **OPTIONS), []

    def batch():
        torch.manual_seed(0)
        features = torch.rand(50, graph.shape[0], WIDTH)
        targets = torch.randn(*features.shape[:2], channels).add_(features[..., :channels])
        return features, targets.masked_fill_(torch.rand(targets.shape) < share, torch.nan)

    def refit():
        batches = [batch()] * 40
        times.append(timed(lambda: head.fit_batches(batches))[0])

    peak = peak_mib(refit)
    check_weights(head, graph, *batch(), repeats=40)
    return times[0] / 1e3, peak


def shares_of(graph):
    return torch.from_numpy((graph / graph.sum(1)[:, None]).toarray()).float()


def drifting_windows(graph, count, horizons, share):
    """Readings that drift together along the edges, so that their lags are nearly collinear."""
    shares, state = shares_of(graph), torch.zeros(NODES)
    sizes, readings = torch.rand(NODES) + 0.2, []
    for _ in range(count + WINDOW + horizons - 1):
        state = 0.8 * state + 0.18 * shares @ state + 0.3 * sizes * torch.randn(NODES)
        readings.append(state + 0.1 * torch.randn(NODES))
    readings = torch.stack(readings)
    # A missing reading is a gap in another sample for each horizon.
    later = readings.masked_fill(torch.rand(readings.shape) < share, torch.nan)[WINDOW:]
    return readings.unfold(0, WINDOW, 1)[:count].contiguous(), later.unfold(0, horizons, 1).clone()


def check_weights(head, graph, features, targets, repeats=1):
    """Against SciPy's CG on the normal equations, run to 1e-12 from the head's W."""
    laplacian, nodes = sp.diags_array(graph.sum(1)) - graph, graph.shape[0]
    node_weight = head.node_weight.reshape(nodes, -1).expand(-1, targets.shape[-1]).numpy()
    for channel, readings in enumerate(targets.double().numpy().T):
        seen, rows = ~np.isnan(readings), features.double().numpy().transpose(1, 0, 2)
        weights = seen * node_weight[:, channel, None]
        mean = np.tensordot(weights, rows) / weights.sum()
        rows = np.concatenate([rows - mean, np.ones((*seen.shape, 1))], -1)
        grams = repeats * (rows * weights[..., None]).transpose(0, 2, 1) @ rows
        metric = grams.sum(0) * len(features) / weights.sum()
        ridge = np.append(np.full(len(mean), head.alpha), 0)
        level_beta = head.beta if head.bias_beta is None else head.bias_beta
        betas = np.append(np.full(len(mean), head.beta), level_beta)

        def times(flat, grams=grams, metric=metric, ridge=ridge, betas=betas):
            x = flat.reshape(nodes, -1)
            spread = betas * (laplacian @ x) + head.pooling * (x - x.mean(0))
            return ((grams @ x[..., None])[..., 0] + ridge * x + spread @ metric).ravel()

        rhs = repeats * np.einsum("mnk,mn->mk", rows, weights * np.nan_to_num(readings)).ravel()
        levels = head(torch.from_numpy(mean).expand(nodes, -1))[:, channel]
        own = np.column_stack([head.W[..., channel].T, levels]).ravel()
        operator = sp.linalg.LinearOperator((len(rhs),) * 2, times, dtype=float)
        exact, failed = sp.linalg.cg(operator, rhs, own.copy(), rtol=1e-12)
        if failed:
            raise SystemExit("the reference solve did not converge")
        require_accuracy(np.linalg.norm(own - exact) / np.linalg.norm(exact))
