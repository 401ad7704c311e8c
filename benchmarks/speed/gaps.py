"""What gaps at every node cost, against the same work on complete data."""

import statistics
from dataclasses import replace

import numpy as np
import torch
from contenders import head_for, ours
from growth import fitted, grow_times
from measure import median_ms, medians_in_turn, peak_mib, row, table, timed
from workloads import make, outages

COLUMNS = ("with gaps ms", "complete ms", "ratio")


def pair(nodes, width, samples=1000, share=0.02, run=None):
    """The work with gaps, at random or in runs of a mean length, and without."""
    complete = replace(make(nodes, width, samples, beta=0.05), bias=True)
    rng = np.random.default_rng(1)
    if run is None:
        return complete.missing(rng.random((samples, nodes)) < share), complete
    return complete.missing(outages(samples, nodes, share, run, rng)), complete


def compare(name, calls, seconds=2.0):
    slow, fast = medians_in_turn(calls, seconds)
    row(name, slow, fast, slow / fast)


def fit_with_gaps(out):
    table("2 % of the readings missing", "work", *COLUMNS)
    cases = {
        "fit, M = 2,000, K = 128": (2000, 128),
        "fit, M = 10,000, K = 32": (10_000, 32),
        "the same, in outages of 100 rows on average": (10_000, 32, 1000, 0.02, 100),
    }
    for name, sizes in cases.items():
        works = pair(*sizes)
        works[0].check_with_gaps(ours(works[0])())
        compare(name, [ours(work) for work in works])
    works = pair(2000, 128)
    fits = [ours(work, keep_features=False) for work in works]
    works[0].check_with_gaps(fits[0]())
    compare("fit, M = 2,000, K = 128, with keep_features=False", fits)
    works = pair(2000, 128, 512)
    compare("cost and backward, M = 2,000, K = 128, N = 512", [_step(work) for work in works])


def _step(work):
    head, features = head_for(work), work.features.clone().requires_grad_()
    return lambda: torch.autograd.grad(head.cost(features, work.targets), features)


def stream_with_gaps(out):
    table("partial_fit of one row, M = 2,000, K = 128", "rows before", *COLUMNS, "× the first")
    works = pair(2000, 128, 11_500)
    starts = (1000, 11_000)
    streams = [
        (head_for(work).fit(work.features[:start], work.targets[:start]), work)
        for start in starts
        for work in works
    ]
    times = medians_in_turn([_next_row(*stream) for stream in streams], 6)
    for start, slow, fast in zip(starts, times[::2], times[1::2], strict=True):
        row(start, slow, fast, slow / fast, slow / times[0])
    for head, work in streams[::2]:
        seen = slice(head.num_samples)
        replace(work, features=work.features[seen], targets=work.targets[seen]).check_with_gaps(
            head.W
        )


def _next_row(head, work):
    def add():
        rows = slice(head.num_samples, head.num_samples + 1)
        head.partial_fit(work.features[rows], work.targets[rows])

    return add


def large_with_gaps(out):
    table("Large fits, 2 % missing", "work", "fit ms", "peak MiB", "grow ms", "fit / grow")
    for nodes, width, samples in ((10_000, 256, 500), (100_000, 64, 256)):
        row(f"M = {nodes:,}, K = {width}, N = {samples}", *_fit_and_grow(nodes, width, samples))


def _fit_and_grow(nodes, width, samples):
    work = pair(nodes + 15, width, samples)[0]
    start, heads = work.first(nodes), []
    peak = peak_mib(lambda: grow_times(heads.append(fitted(start)) or heads[0], work, most=3))
    refit, fits, grows = ours(start), [], []
    for _ in range(3):  # in turn, so that a slow spell hits both
        fits.append(timed(refit)[0])
        grows += grow_times(heads[0], work, most=4)
    work.check_with_gaps(heads[0].W)
    fitting, growing = statistics.median(fits), statistics.median(grows)
    return fitting, peak, growing, fitting / growing


def scaling_with_gaps(out):
    table(
        "Ten times the job, from M = 2,000, K = 32", "case", "fit ms", "times", "peak MiB", "times"
    )
    cases = {
        "N = 1,000, 2 % missing": (2000, 32),
        "M = 20,000": (20_000, 32),
        "N = 10,000": (2000, 32, 10_000),
        "K = 320": (2000, 320),
        "20 % missing": (2000, 32, 1000, 0.2),
    }
    first = None
    for name, sizes in cases.items():
        work = pair(*sizes)[0]
        costs = median_ms(ours(work), work.check_with_gaps), peak_mib(ours(work))
        first = first or costs
        row(name, costs[0], costs[0] / first[0], costs[1], costs[1] / first[1])


def mostly_gaps(out):
    complete = make(400, 32, 1200)
    rng, rows = np.random.default_rng(1), np.arange(1200)[:, None]
    # Each node starts at its own time, and loses one long run: 60 % of its readings in all.
    starts = rng.permutation(600)[:400]
    lost = starts + 1 + rng.integers(0, 479, 400)
    missing = (rows < starts) | ((rows >= lost) & (rows < lost + 720 - starts))
    table(
        f"{missing.mean():.0%} of the readings missing, M = 400, K = 32, N = 1,200",
        "work",
        *COLUMNS,
    )
    for beta in (1.0, 0.01):
        works = [replace(work, beta=beta) for work in (complete.missing(missing), complete)]
        works[0].check_with_gaps(ours(works[0])())
        compare(f"first fit, β = {beta:g}", [lambda w=work: ours(w)() for work in works], 1)
        compare(f"refit, β = {beta:g}", [ours(work) for work in works], 1)
