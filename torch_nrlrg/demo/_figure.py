"""The demo's figure."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torch_nrlrg.demo._experiment import Outcome, Task

_OLD, _NEW, _NEUTRAL = "#1f6fb2", "#e0701a", "#707070"


def draw(task: Task, outcomes: tuple[Outcome, Outcome], path: Path) -> None:
    figure = Figure(figsize=(13, 3.9), layout="constrained")
    stations, growth, history = figure.subplots(1, 3, width_ratios=[1.6, 1, 1])
    _map(stations, task)
    with_graph, without = outcomes

    sizes = range(task.num_old, task.num_old + task.num_new + 1)
    growth.plot(sizes, with_graph.all_stations, color=_NEW, label="all stations so far")
    growth.plot(sizes, without.all_stations, "--", color=_NEUTRAL, label="the same, no graph")
    growth.plot(sizes, with_graph.old_stations, color=_OLD, label="old stations")
    growth.set(title="Error as the graph grows", xlabel="stations", ylabel="test RMSE, °C")
    growth.margins(y=0.5)

    counts = list(with_graph.newcomers)
    for outcome, style, color, label in (
        (with_graph, "o-", _NEW, "with the graph"),
        (without, "o--", _NEUTRAL, "its own readings only"),
    ):
        at = [counts.index(count) for count in outcome.newcomers]
        history.plot(at, list(outcome.newcomers.values()), style, color=color, label=label)
    history.set_xticks(range(len(counts)), [str(count) for count in counts])
    history.set(title="A new station's error", xlabel="its readings", ylabel="test RMSE, °C")
    history.set_ylim(bottom=0)

    for axes in (growth, history):
        axes.legend(frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def _map(axes: Axes, task: Task) -> None:
    places = task.graph.coordinates.flip(1).numpy()
    edges = places[task.graph.adjacency.indices().T.numpy()]
    axes.add_collection(LineCollection(list(edges), colors="#dddddd", linewidths=0.6, zorder=0))
    (x, y), old = places.T, task.num_old
    axes.scatter(x[:old], y[:old], s=16, color=_OLD, label="old")
    axes.scatter(x[old:], y[old:], s=40, color=_NEW, marker="^", label="new")
    y, x = task.input_places.T.numpy()
    axes.scatter(x, y, s=20, color=_NEUTRAL, marker="x", label="inputs")
    axes.set(title="Stations", xlabel="longitude", ylabel="latitude", aspect=1.27)
    axes.legend(loc="lower left", frameon=False)
