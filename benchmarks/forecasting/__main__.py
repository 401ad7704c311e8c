"""The forecasting benchmark: `python benchmarks/forecasting ROOT [SECTION ...]`."""

import argparse

import torch
from comparison import compare
from joining import join
from schedules import search
from tasks import los_loop, noaa

SECTIONS = {
    "traffic": (los_loop, compare),
    "newcomers": (los_loop, join),
    "weather": (noaa, compare),
    "traffic-search": (los_loop, lambda task, seeds: search(task)),
    "weather-search": (noaa, lambda task, seeds: search(task)),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("root", help="the data sets' folder; missing files are downloaded into it")
parser.add_argument("sections", nargs="*", help=f"all by default: {', '.join(SECTIONS)}")
parser.add_argument("--seeds", type=int, default=5, help="how many")
parser.add_argument("--validation", action="store_true", help="score validation steps, not test")
arguments = parser.parse_args()
if unknown := set(arguments.sections) - set(SECTIONS):
    parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
for name in arguments.sections or SECTIONS:
    load, section = SECTIONS[name]
    task = load(arguments.root)
    validate = arguments.validation and not name.endswith("search")
    section(task.for_validation() if validate else task, range(arguments.seeds))
