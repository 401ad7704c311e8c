"""The paper's figures, each beside the gains that its scale would hide."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paper_experiments.scores import Curve, Estimate

_STYLES = {
    "LR": {"color": "#555555", "marker": "s"},
    "LRG": {"color": "#0072b2", "marker": "o"},
    "NR-LRG": {"color": "#d55e00", "marker": "x", "linestyle": "--"},
    "NR-LRG from 10": {"color": "#cc79a7", "marker": "+", "linestyle": ":"},
}


def draw(curve: Curve, title: str, xlabel: str, path: Path, *, logarithmic: bool = True) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(title)
    errors, gains = figure.subplots(1, 2, sharex=True)
    gains.axhline(0, color=_STYLES["LR"]["color"], linewidth=1)
    for method in _STYLES:
        scored = {size: scores for size, scores in curve.items() if method in scores.errors}
        if not scored:
            continue
        _line(errors, method, {size: scores.nmse(method) for size, scores in scored.items()})
        if method != "LR":
            _line(gains, method, {size: one.gain(method, "LR") for size, one in scored.items()})
    for axes, ylabel in (errors, "test NMSE (dB)"), (gains, "gain over LR (dB)"):
        axes.set(xlabel=xlabel, ylabel=ylabel, xscale="log" if logarithmic else "linear")
        axes.set_xticks(list(curve), [str(size) for size in curve])
        axes.minorticks_off()
        axes.grid(alpha=0.25)
    handles, labels = errors.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    figure.savefig(path, dpi=90)


def _line(axes: Axes, method: str, points: Mapping[int, Estimate]) -> None:
    value, low, high = np.array(list(points.values())).T
    style = _STYLES[method]
    axes.plot(list(points), value, label=method, **style)
    axes.fill_between(list(points), low, high, color=style["color"], alpha=0.12, linewidth=0)
