"""The speed benchmark: `python benchmarks/speed [SECTION ...]`. Every answer is checked."""

import argparse
import platform
from pathlib import Path

import fitting
import gaps
import growth
import kriging
import layer
import maps
import per_node
import real_networks
import real_size
import torch

SECTIONS = {
    section.__name__: section
    for section in (
        *(gaps.fit_with_gaps, gaps.stream_with_gaps, gaps.large_with_gaps),
        *(gaps.scaling_with_gaps, gaps.mostly_gaps),
        *(fitting.first_fit, fitting.refit, growth.grow, growth.many_grows),
        *(layer.training_step, layer.forward, fitting.auto, growth.unkind),
        *(real_networks.tuning, real_networks.tuning_with_gaps, growth.million),
        *(per_node.per_node_step, per_node.per_node_fit, per_node.per_node_stream),
        *(real_size.real_size, real_size.real_size_wide),
        *(kriging.kriging_grow, kriging.kriging_fit, kriging.kriging_tune, maps.maps),
    )
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=f"all by default: {', '.join(SECTIONS)}")
parser.add_argument("--out", type=Path, default=Path("outputs/bench"), help="folder for the plot")
arguments = parser.parse_args()
if unknown := set(arguments.sections) - set(SECTIONS):
    parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
arguments.out.mkdir(parents=True, exist_ok=True)
print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {platform.machine()}")
for name in arguments.sections or SECTIONS:
    SECTIONS[name](arguments.out)
