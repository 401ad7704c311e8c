"""grow against our own refit, at scale and on unkind inputs."""

import statistics

import torch
from contenders import head_for, ours
from measure import peak_mib, resident_mib, row, table, timed
from workloads import make, require_accuracy


def fitted(work):
    return head_for(work).fit(work.features, work.targets)


def grow_times(head, work, readings=True, most=None):
    """Milliseconds for each of the nodes that the head still lacks."""
    times = []
    for node in range(head.num_nodes, work.nodes)[:most]:
        edges, targets = work.edges_of(node), work.targets[:, node] if readings else None
        times.append(timed(lambda: head.grow(edges, targets))[0])  # noqa: B023 (called at once)
    return times


def grow(out):
    table("grow, whole call", "M", "readings", "grow ms", "refit ms", "refit / grow", "peak MiB")
    for nodes in (10_000, 100_000):
        for readings in (True, False):
            row(nodes, "all" if readings else "none", *_grow_against_refit(nodes, readings))


def _grow_against_refit(nodes, readings, rounds=7, grows_per_round=9):
    work = make(nodes + rounds * grows_per_round + 1)
    if not readings:
        work.targets[:, nodes:] = torch.nan
    head, refit, grows, refits = fitted(work.first(nodes)), ours(work), [], []
    refit()
    for _ in range(rounds):  # in turn, so that a slow spell hits both
        grows += grow_times(head, work, readings, grows_per_round)
        refits.append(timed(refit)[0])
    peak = peak_mib(lambda: grow_times(head, work, readings))
    (work.check if readings else work.check_with_gaps)(head.W)
    growing, refitting = statistics.median(grows), statistics.median(refits)
    return growing, refitting, refitting / growing, peak


def many_grows(out):
    work = make(11_000)
    head = fitted(work.first(10_000))
    times, refit = grow_times(head, work), ours(work)()
    work.check(head.W)
    gap = require_accuracy(float((head.W - refit).norm() / refit.norm()))
    median, mean = statistics.median(times), statistics.mean(times)
    columns = ("median ms", "mean ms", "slowest ms", "mean / median", "gap to a refit")
    table("1,000 consecutive grow calls from M = 10,000", *columns)
    row(median, mean, max(times), mean / median, gap)


def million(out):
    work = make(1_000_005, 32, 64)
    start, results = work.first(1_000_000), {}

    def run():
        results["before"] = resident_mib()
        results["fit"], results["head"] = timed(lambda: fitted(start))
        results["grow"] = statistics.median(grow_times(results["head"], work))

    peak = peak_mib(run)
    work.check(results["head"].W)
    columns = ("construct and fit ms", "grow ms", "peak GiB", "with inputs and interpreter")
    table("M = 1,000,000, K = 32, N = 64", *columns)
    row(results["fit"], results["grow"], peak / 1024, (peak + results["before"]) / 1024)


UNKIND = {
    "usual: M = 2,000, K = 64, N = 256": {},
    "five hubs": {"graph": "hubs"},
    "five hubs, M = 20,000": {"graph": "hubs", "nodes": 20_000},
    "the paper's kernel, M = 200": {"graph": "kernel", "nodes": 200},
    "the paper's kernel": {"graph": "kernel"},
    "β = 0.001": {"beta": 1e-3},
    "β = 0.1": {"beta": 0.1},
    "β = 10": {"beta": 10.0},
    "β = 1,000": {"beta": 1e3},
    "β = 1,000, M = 20,000": {"beta": 1e3, "nodes": 20_000},
    "K = 2,048": {"width": 2048},
    "N = 2,560": {"samples": 2560},
    "M = 20,000": {"nodes": 20_000},
    "K = 640": {"width": 640},
}


def unkind(out):
    columns = ("construct and fit ms", "peak MiB", "fit ms", "grow ms", "grow / fit", "error bound")
    table("Unkind cases", "case", *columns)
    for name, changes in UNKIND.items():
        sizes = {"nodes": 2000} | changes
        work = make(**sizes | {"nodes": sizes["nodes"] + 5})
        head, rounds = fitted(work.first(sizes["nodes"])), []
        # Each grow is set against a fit on the graph it leads to, made just after it.
        for nodes in range(head.num_nodes + 1, work.nodes + 1):
            larger = work.first(nodes)
            (growing,) = grow_times(head, larger)
            building, fit = timed(lambda: ours(larger))  # noqa: B023
            fitting, W = timed(fit)
            rounds.append((building + fitting, fitting, growing))
        whole, fitting, growing = map(statistics.median, zip(*rounds, strict=True))
        bound = max(work.check(head.W), work.check(W))
        peak = peak_mib(lambda: fitted(work))  # noqa: B023
        row(name, whole, peak, fitting, growing, growing / fitting, f"{bound:.0e}")
