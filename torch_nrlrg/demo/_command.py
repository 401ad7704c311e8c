"""``nrlrg demo``: train, grow and evaluate on the packaged weather data."""

import argparse
import logging
from collections.abc import Sequence
from pathlib import Path

from torch_nrlrg.demo._experiment import SHORT_HISTORY, Outcome, Task, run
from torch_nrlrg.demo._figure import draw


def main(args: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="nrlrg demo", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/demo"), help="output folder")
    parser.add_argument("--seed", type=int, default=0, help="draws stations and initial weights")
    arguments = parser.parse_args(args)
    if arguments.seed < 0:
        parser.error(f"--seed must be >= 0, got {arguments.seed}")
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {arguments.out}: {error.strerror}; choose another --out")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)

    task = Task.draw(arguments.seed)
    print(
        f"Daily temperature at US stations: {len(task.input_places)} inputs predict "
        f"{task.num_old} others, and then {task.num_new} more join one at a time.\n"
        f"{len(task.past)} days train and validate; the last {len(task.test)} days test."
    )
    checkpoint, figure = arguments.out / "demo.ckpt", arguments.out / "demo.png"
    outcomes = run(task, checkpoint)
    print(_table(outcomes))
    draw(task, outcomes["trained MLP"], figure)
    print(f"\nSaved {checkpoint} and {figure}")


def _table(outcomes: dict[str, tuple[Outcome, Outcome]]) -> str:
    lines = [
        f"\n{'Test RMSE, °C':<16}{'all stations':>20}{f'new, {SHORT_HISTORY} readings':>20}",
        f"{'features':<16}" + f"{'graph':>10}{'no graph':>10}" * 2,
    ]
    for name, pair in outcomes.items():
        errors = [outcome.all_stations[-1] for outcome in pair]
        errors += [outcome.newcomers[SHORT_HISTORY] for outcome in pair]
        lines.append(f"{name:<16}" + "".join(f"{error:>10.2f}" for error in errors))
    gap = max(outcome.gap for pair in outcomes.values() for outcome in pair)
    lines.append(f"\nGrown W against a batch refit: relative gap at most {gap:.0e}")
    return "\n".join(lines)
