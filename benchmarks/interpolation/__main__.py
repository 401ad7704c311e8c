"""Filling gaps and standing in for new stations, against the tools that people have.

python benchmarks/interpolation DATA_ROOT [SECTION ...]

The tasks are described in protocol.py. IterativeImputer takes four minutes, so its results are
kept in the folder of --cache. The section on spikes includes titanlib if it is installed.
"""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))  # for the other benchmarks' networks and tables

import protocol
import scaling
import scores
import spikes

SECTIONS = ("gaps", "sparse", "channels", "newcomers", "maps", "spikes", "aqi36", "speed")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("root", help="where the data sets are, or are downloaded to")
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--cache", default="outputs/interpolation")
    parser.add_argument("--validation", action="store_true", help="for design work")
    arguments = parser.parse_args()
    sections = set(arguments.sections or SECTIONS)
    if unknown := sections.difference(SECTIONS):
        parser.error(f"the sections are {', '.join(SECTIONS)}, got {', '.join(unknown)}")
    if sections & {"gaps", "sparse", "newcomers", "maps", "spikes"}:
        networks = list(protocol.load(arguments.root, arguments.validation))
    if "gaps" in sections:
        scores.gaps(networks, arguments.cache)
    if "sparse" in sections:
        scores.sparse(protocol.sparse(networks))
    if "channels" in sections:
        channels = protocol.channels(arguments.root, arguments.validation)
        for step in 1, 8:
            scores.channels([each.of_stations(slice(None, None, step)) for each in channels])
    if "newcomers" in sections:
        scores.newcomers(networks)
    if "maps" in sections:
        scores.maps(networks)
    if "spikes" in sections:
        spikes.report(networks)
    if "aqi36" in sections:
        scores.aqi36(*protocol.aqi36(arguments.root, arguments.validation))
    if "speed" in sections:
        scaling.report()


if __name__ == "__main__":
    main()
