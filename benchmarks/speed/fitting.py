"""Fits against the peers, and the choice of solver."""

import statistics

import matplotlib.pyplot as plt
from contenders import PEERS, decoupled_cg, ours, peers_for, ridge_floor
from measure import median_ms, medians_in_turn, peak_mib, row, table
from workloads import make


def first_fit(out):
    work = make(2000, 128, 512)
    table("Construct and fit, M = 2,000, K = 128, N = 512", "", "ms", "× ours", "peak MiB")
    contenders = {"ours": ours, **peers_for(work), "SciPy CG in our basis": decoupled_cg}
    runs = {name: lambda c=contender: c(work)() for name, contender in contenders.items()}
    runs["ridge floor"] = ridge_floor(work)
    samples = {name: [] for name in runs}
    for _ in range(3):  # in turn, so that a slow spell hits all
        for name, run in runs.items():
            check = None if name == "ridge floor" else work.check
            samples[name].append(median_ms(run, check, seconds=1.5, least=1))
    times = {name: statistics.median(each) for name, each in samples.items()}
    for name, run in runs.items():
        row(name, times[name], times[name] / times["ours"], peak_mib(run))


def refit(out):
    names = ["ours", *PEERS, "ridge floor"]
    table("Refit on a fixed graph, ms", "M", *names, "fastest peer / ours", "ours / floor")
    curves = {name: {} for name in names}
    for nodes in (50, 100, 200, 500, 1000, 2000, 10_000, 100_000):
        work = make(nodes)
        peers = {name: median_ms(peer(work), work.check) for name, peer in peers_for(work).items()}
        own, floor = median_ms(ours(work), work.check), median_ms(ridge_floor(work))
        times = {"ours": own, **peers, "ridge floor": floor}
        lead = min(peers.values()) / own if peers else "–"
        row(nodes, *(times.get(name, "–") for name in names), lead, own / floor)
        for name, elapsed in times.items():
            curves[name][nodes] = elapsed
    figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for name, curve in curves.items():
        style = {"ours": {"lw": 3}, "ridge floor": {"ls": ":", "color": "gray"}}.get(name, {})
        axes.loglog(list(curve), list(curve.values()), marker=".", label=name, **style)
    axes.set(xlabel="nodes", ylabel="ms", title="Refit on a fixed graph, K = 64, N = 256")
    axes.legend()
    figure.savefig(out / "scaling.png", dpi=100)


def auto(out):
    table(
        '"auto" against the two solvers, ms',
        *("graph", "β", "M", "work", "spectral", "cg", "auto", "auto / better"),
    )
    cases = [("plane", 1.0, nodes) for nodes in (50, 150, 300, 600, 1000, 2000)]
    cases += [("plane", 1e-3, 300), ("plane", 1e3, 300), ("plane", 1e3, 1500)]
    cases += [("hubs", 1.0, 600), ("kernel", 1.0, 300), ("kernel", 1.0, 1000)]
    for graph, beta, nodes in cases:
        work = make(nodes, graph=graph, beta=beta)
        solvers = ("spectral", "cg", "auto")
        refits = [ours(work, solver=solver) for solver in solvers]
        for fit in refits:
            work.check(fit())
        first_fits = [lambda s=solver, w=work: ours(w, solver=s)() for solver in solvers]
        for name, calls in (("first fit", first_fits), ("refit", refits)):
            times = medians_in_turn(calls, 0.6)
            row(graph, beta, nodes, name, *times, times[2] / min(times[:2]))
