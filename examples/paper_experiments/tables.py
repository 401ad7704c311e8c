"""The results as Markdown."""

from collections.abc import Callable, Mapping

from paper_experiments.scores import Curve, Scores

Column = Callable[[Scores], str]


def _nmse(method: str) -> Column:
    return lambda scores: f"{scores.nmse(method).value:.1f}" if method in scores.errors else ""


def _gain(method: str, over: str) -> Column:
    def cell(scores: Scores) -> str:
        if method not in scores.errors:
            return ""
        return "{:+z.1f} [{:z.1f}, {:z.1f}]".format(*scores.gain(method, over))

    return cell


PROTOCOL = {
    "LR": _nmse("LR"),
    "LRG": _nmse("LRG"),
    "NR-LRG": _nmse("NR-LRG"),
    "LRG over LR": _gain("LRG", "LR"),
    "NR-LRG over LR": _gain("NR-LRG", "LR"),
    "NR-LRG over LRG": _gain("NR-LRG", "LRG"),
}
GROWTH = {
    "LR": _nmse("LR"),
    "LRG over LR": _gain("LRG", "LR"),
    "NR-LRG over LRG": _gain("NR-LRG", "LRG"),
    "the same, from 10 nodes": _gain("NR-LRG from 10", "LRG"),
}
OURS = {
    "`tune` over LR": _gain("tune", "LR"),
    "+ `bias` over LR": _gain("tune, bias", "LR"),
    "+ `knn_graph` over LR": _gain("tune, bias, kNN", "LR"),
    "ridge with bias over LR": _gain("ridge with bias", "LR"),
    "+ `knn_graph` over ridge with bias": _gain("tune, bias, kNN", "ridge with bias"),
}


def table(curves: Mapping[str, Curve], axis: str, columns: Mapping[str, Column]) -> str:
    header = ["task", axis, *columns]
    rows = [header, ["---"] * len(header)]
    for task, curve in curves.items():
        for position, (size, scores) in enumerate(curve.items()):
            cells = [column(scores) for column in columns.values()]
            rows.append([task if position == 0 else "", str(size), *cells])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
