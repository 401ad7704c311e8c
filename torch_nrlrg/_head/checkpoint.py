"""Writes and reads the state_dict: a flat mapping of tensors, with the same keys fitted or not."""

import math
from collections.abc import Mapping
from dataclasses import astuple, replace

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torch_nrlrg._costs import cost_of
from torch_nrlrg._costs.base import Cost
from torch_nrlrg._head.metadata import METADATA_KEYS, Metadata
from torch_nrlrg._head.predict import Readout
from torch_nrlrg._head.state import State
from torch_nrlrg._input.batch import Layout
from torch_nrlrg._samples.basis import Gram
from torch_nrlrg._samples.gaps import MissedRows
from torch_nrlrg._samples.moments import Moments
from torch_nrlrg._samples.node_sums import NodeSums
from torch_nrlrg._samples.readings import KeptReadings
from torch_nrlrg._samples.shared import SHARED, KeptRows, SharedSums
from torch_nrlrg._samples.sums import Sums
from torch_nrlrg._settings import SOLVERS, Settings
from torch_nrlrg._solve.problem import Solved, Unsolved
from torch_nrlrg._torch.tensors import with_room
from torch_nrlrg.graph._adjacency.structure import Graph, compact
from torch_nrlrg.graph._kriging.kernel import KrigingKernel
from torch_nrlrg.graph._kriging.parents import ParentGraph
from torch_nrlrg.graph._stations.positions import Positions

FORMAT_VERSION = 4

Entry = Tensor | float | int | None

_HEAD_KEYS = (
    *("format_version", "in_features", "alpha", "beta", "bias", "bias_beta", "solver", "tol"),
    *("keep_features", "graph_starts", "graph_neighbours", "graph_weights"),
)
_FIT_KEYS = (
    *("W", "Q", "level", "solved_by", "needs_double", "features_dtype", "drift_scale"),
    *("drift_leftover", "num_samples", "total_weight", "mean", "gram", "cross", "gap_slots"),
    *("gap_grams", "basis_values", "basis_vectors", "basis_noise", "features", "sample_weight"),
    "checksum",
)
# An older checkpoint gets these as empty tensors, which must mean what their absence meant.
_ADDED_IN_FORMAT_2: tuple[str, ...] = (
    "fitted_on",  # a digest of the weights that gave the features; the module writes it
    *("missed_starts", "missed_rows", "observed_weight", "target_squares"),
    *("per_node", "pooling", "node_offset", "node_weight", "node_mean", "node_gram"),
    *("node_target_mean", "node_cross", "node_squares"),
    *("kriging_kernel", "readings"),
    *METADATA_KEYS,
)
# The head's node_weight is "error_weight" here, as the other name holds that of a node's rows.
_ADDED_IN_FORMAT_3 = ("error_weight", "noise_scale", "kriging_sites")
_ADDED_IN_FORMAT_4 = ("level_factors",)  # from it on, the graph may be directed too
KEYS = _HEAD_KEYS + _FIT_KEYS + _ADDED_IN_FORMAT_2 + _ADDED_IN_FORMAT_3 + _ADDED_IN_FORMAT_4
# Checkpoints store positions in this tuple: only append.
_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def save(cost: Cost, state: State | None, metadata: Metadata) -> dict[str, Tensor]:
    """Copies, without spare room. What is absent is an empty tensor."""
    entries: dict[str, Entry] = {
        "format_version": FORMAT_VERSION,
        "in_features": cost.width,
        **vars(cost.settings),
        "level_factors": torch.tensor(
            cost.settings.level_factors, dtype=torch.float64, device="cpu"
        ),
        "solver": SOLVERS.index(cost.settings.solver),
        **metadata.entries(0 if state is None else state.num_samples),
        **_graph_entries(cost.graph),
        **({} if state is None else _state_entries(state)),
    }
    return {key: to_tensor(entries.get(key)) for key in KEYS}


def load(
    saved: Mapping[str, Tensor], width: int, device: torch.device
) -> tuple[Cost, State | None, Metadata]:
    """Raises ``ValueError`` if the mapping is malformed."""
    _check_width(saved, width)
    settings = Settings(
        alpha=float(saved["alpha"]),
        beta=float(saved["beta"]),
        bias=bool(saved["bias"]),
        bias_beta=float(saved["bias_beta"]) if saved["bias_beta"].numel() else None,
        solver=SOLVERS[int(saved["solver"])],
        tol=float(saved["tol"]),
        keep_features=bool(saved["keep_features"]),
        per_node=bool(saved["per_node"].any()),
        pooling=float(saved["pooling"].sum()),
        noise_scale=float(saved["noise_scale"].prod()),
        level_factors=tuple(tuple(map(tuple, each)) for each in saved["level_factors"].tolist()),
    )
    graph = _load_graph(saved)
    cost = cost_of(width, graph.with_node_weight(_load_node_weight(saved, graph)), settings)
    state = _load_state(saved, cost, device) if saved["num_samples"].numel() else None
    cost = cost if state is None else replace(cost, graph=state.graph)
    return cost, state, Metadata.load(saved, cost, state)


def migrated(saved: dict[str, Tensor]) -> dict[str, Tensor]:
    """A mapping of any earlier format, with the keys of the present one."""
    version = int(saved.get("format_version", FORMAT_VERSION))
    added = _ADDED_IN_FORMAT_2 * (version < 2) + _ADDED_IN_FORMAT_3 * (version < 3)
    added += _ADDED_IN_FORMAT_4 * (version < 4)
    return {key: to_tensor(None) for key in added} | saved


def _graph_entries(graph: Graph) -> dict[str, Entry]:
    matrix = graph.as_given
    entries: dict[str, Entry] = {
        "graph_starts": torch.from_numpy(matrix.indptr),
        "graph_neighbours": torch.from_numpy(matrix.indices),
        "graph_weights": torch.from_numpy(matrix.data),
        "error_weight": graph.node_weight_on(torch.device("cpu")),
    }
    if isinstance(graph, ParentGraph):
        *before, drift, isotropy, shared_error, radius, site_sill = astuple(graph.kernel)
        sites = torch.tensor([radius, site_sill], dtype=torch.float64)
        kernel = torch.tensor([*before, isotropy, shared_error, *drift], dtype=torch.float64)
        entries |= graph.positions.entries()
        entries |= {"num_nearest": graph.k, "kriging_kernel": kernel, "kriging_sites": sites}
    return entries


def _load_graph(saved: Mapping[str, Tensor]) -> Graph:
    parts = tuple(saved[f"graph_{p}"].cpu().numpy() for p in ("weights", "neighbours", "starts"))
    matrix = sp.csr_array(parts, shape=(len(parts[2]) - 1,) * 2, copy=True)
    matrix.check_format(full_check=True)
    if saved["kriging_kernel"].numel() == 0:
        return Graph.of_edges(compact(matrix))
    positions = Positions.load(saved, matrix.shape[0])
    check_shapes(saved, {"kriging_kernel": (6 + positions.covariates.shape[1],)})
    length, sill, nugget, smoothness, isotropy, shared, *drift = saved["kriging_kernel"].tolist()
    sites = saved["kriging_sites"].tolist()
    kernel = KrigingKernel(length, sill, nugget, smoothness, tuple(drift), isotropy, shared, *sites)
    return ParentGraph(positions, int(saved["num_nearest"]), kernel)


def _load_node_weight(saved: Mapping[str, Tensor], graph: Graph) -> np.ndarray | None:
    if (weights := saved["error_weight"]).numel() == 0:
        return None
    check_shapes(saved, {"error_weight": (graph.num_nodes, weights.shape[-1])})
    return weights.cpu().numpy().copy()


def _state_entries(state: State) -> dict[str, Entry]:
    sums, gram, solved = state.problem.sums, state.problem.basis.gram, state.solved
    dtype, unsolved = state.layout.dtype, solved.unsolved
    entries: dict[str, Entry] = {
        "W": state.buffers()["W"],
        "Q": solved.Q.T,
        "level": solved.coefficients[..., gram.matrix.shape[1] :],
        "solved_by": SOLVERS.index(solved.solver),
        "needs_double": state.needs_double,
        "features_dtype": _DTYPES.index(dtype) if dtype in _DTYPES else 0,
        "drift_scale": None if unsolved is None else unsolved.scale,
        "drift_leftover": None if unsolved is None else unsolved.by_node,
        "num_samples": sums.count,
        "total_weight": sums.weight,
    }
    if isinstance(sums, NodeSums):
        return entries | {f"node_{name}": tensor for name, tensor in vars(sums.moments).items()}
    assert isinstance(sums, SharedSums)
    return entries | {
        "mean": sums.mean,
        "gram": sums.gram,
        "cross": sums.cross,
        "gap_slots": sums.slots,
        "gap_grams": sums.gap_grams,
        "missed_starts": sums.missed.starts,
        "missed_rows": sums.missed.rows,
        "observed_weight": sums.observed,
        "target_squares": sums.squares,
        "basis_values": gram.values[0],
        "basis_vectors": gram.vectors[0],
        "basis_noise": gram.noise[0],
        "checksum": sums.checksum,
        "features": None if sums.rows is None else sums.rows.features,
        "sample_weight": None if sums.rows is None else sums.rows.weights,
        "readings": None if sums.readings is None else sums.readings.whole(),
    }


def _load_state(saved: Mapping[str, Tensor], cost: Cost, device: torch.device) -> State:
    settings, nodes, tail = cost.settings, cost.graph.num_nodes, saved["W"].shape[2:3]
    check_shapes(saved, {"W": (cost.width, nodes, *tail)})
    layout = Layout(_DTYPES[int(saved["features_dtype"])], tail[0] if tail else None)
    load_sums = _load_node_sums if settings.per_node else _load_shared_sums
    problem = cost.problem(load_sums(saved, cost, layout, device))
    channels, mean = layout.channels or 1, problem.basis.gram.mean
    weights = saved["W"].to(device).reshape(cost.width, nodes, channels).permute(1, 2, 0)
    if saved["node_offset"].numel():  # features per node in format 2, which has no levels
        check_shapes(saved, {"node_offset": (nodes, channels)})
        level, solver, Q = weights[..., :0], "cg", weights.new_empty(0, cost.width)
        if mean is not None:
            level = (saved["node_offset"].to(device) + (weights * mean).sum(-1))[..., None]
    else:
        size = cost.width + settings.bias
        shape = (nodes * size,) * 2 if settings.solver == "recursive" else (size, nodes)
        shape = (cost.width, 0) if settings.per_node else shape
        check_shapes(saved, {"level": (nodes, channels, int(settings.bias)), "Q": shape})
        level, solver, Q = saved["level"].to(device), SOLVERS[int(saved["solved_by"])], saved["Q"].T
    coefficients, unsolved = with_room(torch.cat([weights, level], -1)), None
    # Before format 3 a node without readings could be a parent, so that W solves other equations.
    has_changed = isinstance(problem.graph, ParentGraph) and len(problem.graph.unread) > 0
    if saved["drift_leftover"].numel() and not (has_changed and saved["format_version"] < 3):
        unsolved = Unsolved(*(_copy(saved[f"drift_{p}"], device) for p in ("scale", "leftover")))
    solved = Solved(solver, coefficients, _copy(Q, device), unsolved)
    return State(problem, solved, Readout.of(coefficients, mean), bool(saved["needs_double"]))


def _load_node_sums(
    saved: Mapping[str, Tensor], cost: Cost, layout: Layout, device: torch.device
) -> Sums:
    nodes, channels = cost.graph.num_nodes, layout.channels or 1
    sets = 1 if saved["node_weight"].shape == (nodes, 1) else channels
    shapes = Moments.shapes(nodes, sets, channels, cost.width)
    check_shapes(saved, {f"node_{name}": shape for name, shape in shapes.items()})
    moments = Moments(*(_copy(saved[f"node_{name}"], device) for name in shapes))
    return NodeSums.around(int(saved["num_samples"]), float(saved["total_weight"]), layout, moments)


def _load_shared_sums(
    saved: Mapping[str, Tensor], cost: Cost, layout: Layout, device: torch.device
) -> Sums:
    def copy(key: str) -> Tensor:
        return _copy(saved[key], device)

    settings, width, count = cost.settings, cost.width, int(saved["num_samples"])
    series, weight = (cost.graph.num_nodes, layout.channels or 1), float(saved["total_weight"])
    expected = {
        "gram": (width, width),
        "cross": (*series, width + settings.bias),
        "gap_slots": series,
        "features": (count, width) if settings.keep_features else (0,),
        "readings": (count, *series) if cost.keeps_readings else (0,),
    }
    check_shapes(saved, expected)
    mean, gram = copy("mean") if settings.bias else None, copy("gram")
    eigen = (copy(f"basis_{part}")[None] for part in ("values", "vectors", "noise"))
    return SharedSums(
        count,
        weight,
        layout,
        _copy(_observed(saved, settings), device),
        mean,
        gram,
        copy("cross"),
        copy("target_squares") if saved["target_squares"].numel() else None,
        copy("gap_slots"),
        copy("gap_grams"),
        _missed_rows(saved, math.prod(series), count),
        KeptRows(copy("features"), copy("sample_weight")) if settings.keep_features else None,
        None if settings.keep_features else copy("checksum"),
        KeptReadings.of(saved["readings"].to(device)) if cost.keeps_readings else None,
        Gram(weight, None if mean is None else mean[None], gram[None], *eigen),
    )


def _missed_rows(saved: Mapping[str, Tensor], num_series: int, count: int) -> MissedRows:
    if saved["missed_rows"].numel() == 0:
        return MissedRows.none(num_series)
    check_shapes(saved, {"missed_starts": (num_series + 1,)})
    missed = MissedRows(*(with_room(saved[f"missed_{part}"].cpu()) for part in ("starts", "rows")))
    missed.matrix(count).check_format(full_check=True)
    return missed


def _observed(saved: Mapping[str, Tensor], settings: Settings) -> Tensor:
    """Format 1 has it only under a bias. Otherwise the size of a series' Gram matrix stands in."""
    slots, grams, weight = saved["gap_slots"], saved["gap_grams"], saved["total_weight"]
    if saved["observed_weight"].numel():
        check_shapes(saved, {"observed_weight": tuple(slots.shape)})
        return saved["observed_weight"]
    observed = (slots == SHARED) * weight
    if settings.bias:
        own = grams[:, -1, -1]
    else:
        shares = grams.diagonal(dim1=1, dim2=2) / saved["gram"].diagonal()
        own = weight * shares.nanmean(1).nan_to_num(1.0)
    observed[slots >= 0] = own[slots[slots >= 0]]
    return observed


def check_shapes(saved: Mapping[str, Tensor], expected: Mapping[str, tuple[int, ...]]) -> None:
    for key, shape in expected.items():
        if saved[key].shape != shape:
            raise ValueError(f"{key} must have shape {list(shape)}, got {list(saved[key].shape)}")


def _check_width(saved: Mapping[str, Tensor], width: int) -> None:
    if int(saved["in_features"]) != width:
        raise ValueError(
            f"this head has in_features={width}, and the checkpoint has "
            f"in_features={int(saved['in_features'])}"
        )


def to_tensor(entry: Entry) -> Tensor:
    if entry is None:
        return torch.empty(0, dtype=torch.float64)
    if isinstance(entry, Tensor):
        return entry.clone(memory_format=torch.contiguous_format)
    return torch.tensor(entry, dtype=torch.float64 if isinstance(entry, float) else torch.int64)


def _copy(tensor: Tensor, device: torch.device) -> Tensor:
    return with_room(tensor.to(device))
