"""Run the experiments of "Recursive prediction of graph signals with incoming nodes".

Writes the paper's three figures and results.md. docs/paper.md explains the protocol.
"""

import argparse
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from paper_experiments import figures, methods, tables, trials
from paper_experiments.scores import Curve, Method, Scores
from paper_experiments.trials import Trial

from torch_nrlrg.datasets import ETEXDataset, SwedishTemperatureDataset, load_us_weather

MAX_RECURSION_GAP = 1e-8
BATCH = {"LR": methods.lr, "LRG": methods.lrg}
PAPER = BATCH | {"NR-LRG": methods.nr_lrg}
OURS = {
    "tune": methods.tuned,
    "tune, bias": methods.tuned_with_bias,
    "tune, bias, kNN": methods.tuned_on_neighbours,
    "ridge with bias": methods.ridge_with_bias,
}
Task = Callable[[int, int], Trial]  # from the number of training samples and a seed


def against_samples(
    task: Task, sizes: Sequence[int], draws: int, compared: Mapping[str, Method]
) -> Curve:
    return {
        size: Scores.of([task(size, seed) for seed in range(draws)], compared) for size in sizes
    }


def against_nodes(task: Task, sizes: Sequence[int], draws: int) -> Curve:
    whole = [task(8, seed) for seed in range(draws)]
    from_ten = {"NR-LRG from 10": partial(methods.nr_lrg, start=10)}
    return {
        size: Scores.of(
            [trial.first_nodes(size) for trial in whole], PAPER | from_ten if size >= 10 else PAPER
        )
        for size in sizes
    }


def check_recursion(name: str, task: Task, sizes: Sequence[int]) -> str:
    gaps = [methods.recursion_gap(task(size, 0)) for size in sizes]
    if not all(gap <= MAX_RECURSION_GAP for gap in gaps):
        sys.exit(f"{name}: recursive and batch W must agree to {MAX_RECURSION_GAP}, got {gaps}")
    return f"- {name}: {max(gaps):.0e}"


def run(sweden: SwedishTemperatureDataset, etex: ETEXDataset, out: Path, quick: bool) -> str:
    def grid(*sizes: int, if_quick: int = 1) -> Sequence[int]:
        return sizes[:if_quick] if quick else sizes

    draws = 2 if quick else 20
    in_order = partial(trials.sweden, sweden, shuffle=False)
    shuffled = partial(trials.sweden, sweden, shuffle=True)
    tracer = partial(trials.etex, etex)
    stations = partial(trials.us_stations, load_us_weather(complete_only=True))
    days, samples = (4, 8, 16, 32, 64), (4, 8, 16, 40)
    gaps = [
        check_recursion("Sweden", in_order, grid(*days)),
        check_recursion("ETEX", tracer, grid(*samples)),
    ]

    plan = {
        "Sweden": (in_order, grid(*days, if_quick=2), PAPER),
        "Sweden, random split": (shuffled, grid(4, 8, 16, 64), PAPER),
        "ETEX": (tracer, grid(*samples, if_quick=2), PAPER),
        "US, 10 dB": (partial(stations, snr_db=10), grid(8, 128), BATCH),
        "US, 0 dB": (partial(stations, snr_db=0), grid(8, 128), BATCH),
    }
    curves = {}
    for name, (task, sizes, compared) in plan.items():
        print(f"Running {name}", file=sys.stderr)
        curves[name] = against_samples(task, sizes, draws, compared | OURS)
    growth = against_nodes(in_order, grid(5, 10, 15, 20, 25, if_quick=2), draws)

    by_samples = "training samples N"
    figures.draw(curves["Sweden"], "(a) Sweden, 25 cities", by_samples, out / "paper_a.png")
    figures.draw(growth, "(b) Sweden, N = 8", "nodes M", out / "paper_b.png", logarithmic=False)
    figures.draw(curves["ETEX"], "(c) ETEX, 30 stations", by_samples, out / "paper_c.png")
    return "\n\n".join(
        [
            f"Test NMSE and gains in dB over {draws} draws, with 95 % intervals. "
            '"A over B" is positive where A is the better.',
            "## The paper's protocol",
            tables.table(curves, "N", tables.PROTOCOL),
            "## Growing, at N = 8",
            tables.table({"Sweden": growth}, "M", tables.GROWTH),
            "## This library's options",
            tables.table(curves, "N", tables.OURS),
            "## Recursive against batch W, largest relative difference",
            "\n".join(gaps),
        ]
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--root", type=Path, default="data", help="holds sweden/ and etex/ (default: %(default)s)"
    )
    parser.add_argument(
        "--out", type=Path, default="outputs/paper", help="for the results (default: %(default)s)"
    )
    parser.add_argument(
        "--quick", action="store_true", help="2 draws at few sizes: too few to conclude from"
    )
    options = parser.parse_args(arguments)
    datasets, problems = [], []
    for dataset in SwedishTemperatureDataset, ETEXDataset:
        try:
            datasets.append(dataset(options.root))
        except OSError as error:
            problems.append(str(error))
    if problems:
        sys.exit("\n".join(problems))
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a folder that can be written: {error}")
    report = run(*datasets, options.out, options.quick)
    (options.out / "results.md").write_text(report + "\n", encoding="utf-8")
    print(f"{report}\n\nThe figures and results.md are in {options.out}")


if __name__ == "__main__":
    main()
