"""On synthetic networks, the bands hold the share of readings that they should."""

import copy

import numpy as np
import pytest
import torch
from problems import reloaded
from std_problems import COSTS, Network

from torch_nrlrg import NRLRGHead
from torch_nrlrg.graph import knn_graph

PAST, FUTURE, OLD, NEW = slice(120), slice(120, None), slice(80), slice(80, None)


def coverage(head, network, nodes):
    rows = network.rows(FUTURE, slice(head.num_nodes))
    errors = head(rows) - network.targets[FUTURE, : head.num_nodes]
    return float((errors.abs() <= 1.645 * head.predict_std(rows))[:, nodes].double().mean())


@pytest.mark.parametrize("tuned", [False, True])
@pytest.mark.parametrize("cost", COSTS)
def test_nine_readings_in_ten_lie_in_the_90_percent_interval(cost, tuned):
    network = Network.of(cost, nodes=120, samples=320, width=5)
    head = network.head(network.graph(OLD), beta=1.0, bias_beta=None)
    (head.tune if tuned else head.fit)(network.rows(PAST, OLD), network.targets[PAST, OLD])
    shares = [coverage(head, network, OLD)]
    for count in 0, 5, 30:
        shares.append(coverage(network.join(copy.deepcopy(head), NEW, count, PAST), network, NEW))
    assert shares == pytest.approx([0.9] * 4, abs=0.04)


@pytest.mark.parametrize("cost", COSTS)
def test_far_newcomers_are_wide_and_narrow_as_readings_come(cost):
    network = Network.of(cost, nodes=43, samples=120)
    # The first lies beside a station. The others lie beside each other, far from all.
    network.places[40:] = [network.places[0] + 0.01, (1.6, 1.6), (1.6, 1.61)]
    old, new = slice(40), slice(40, None)
    head = network.head(network.graph(old))
    head.tune(network.rows(nodes=old), network.targets[:, old])
    widths = [
        network.join(copy.deepcopy(head), new, count).predict_std(network.rows()).mean(0)
        for count in (0, 5, 30, 120)
    ]
    assert widths[0][41:].min() > 1.2 * widths[0][40]
    assert (torch.stack(widths)[:, 41:].mean(1).diff() < 0).all()
    assert widths[-1][41:].tolist() == pytest.approx([1, 1], abs=0.2)


def test_quiet_and_loud_neighbours_keep_their_own_noise():
    rng = np.random.default_rng(0)
    features, noise = rng.normal(size=(1000, 3)), np.tile([0.01, 1, 20], 6)
    targets = features.sum(1, keepdims=True) + noise * rng.normal(size=(1000, 18))
    graph = knn_graph(rng.random((18, 2)), 4, metric="euclidean")
    head = NRLRGHead(3, graph, alpha=1e-3, beta=1e-5).fit(features, targets)
    assert head.predict_std(features).mean(0).numpy() == pytest.approx(noise, rel=0.3)


@pytest.mark.parametrize("cost", COSTS)
def test_bands_follow_the_level_in_the_channel_whose_noise_does(cost):
    network, generator = Network.of(cost, nodes=30, samples=900), torch.Generator().manual_seed(0)
    head, rows = network.head(), network.rows()
    signal = head.fit(rows, network.targets)(rows)
    levels = (signal - signal.mean(0)) / signal.std(0)
    noise = torch.stack([(0.5 * levels).exp(), torch.ones_like(levels)], -1)
    targets = signal[..., None] + 0.2 * noise * torch.randn(noise.shape, generator=generator)
    head = reloaded(head.tune(rows[:500], targets[:500]))
    inside = (head(rows) - targets).abs() <= 1.645 * head.predict_std(rows)
    for fifth in levels[500:] > 0.84, levels[500:] < -0.84:
        assert inside[500:][fifth].double().mean(0).tolist() == pytest.approx([0.9] * 2, abs=0.05)
    if cost == "kriging":
        place, newcomer = head.at([0.5, 0.5]), copy.deepcopy(head).grow_at([0.5, 0.5])
        for each in place, copy.deepcopy(place):
            torch.testing.assert_close(each.predict_std(rows), newcomer.predict_std(rows)[:, -1:])
