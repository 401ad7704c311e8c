"""The state_dict format: a flat mapping of tensors, with the same keys whether fitted or not."""

import math
from collections.abc import Mapping

import scipy.sparse as sp
import torch
from torch import Tensor

from torch_nrlrg._equations.basis import Basis
from torch_nrlrg._equations.settings import SOLVERS, Settings
from torch_nrlrg._equations.statistics import Statistics
from torch_nrlrg._equations.system import System
from torch_nrlrg._fitted.readout import Readout
from torch_nrlrg._fitted.samples import History
from torch_nrlrg._fitted.state import State
from torch_nrlrg._input.batch import Layout
from torch_nrlrg._solvers.result import Drift, Solved
from torch_nrlrg._torch.spare_rows import with_room
from torch_nrlrg.graph._structure import Graph, compact

FORMAT_VERSION = 2

# Checkpoints store positions in this tuple: only append.
_DTYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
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
_ADDED_IN_FORMAT_2: tuple[str, ...] = ()
KEYS = _HEAD_KEYS + _FIT_KEYS + _ADDED_IN_FORMAT_2

Entry = Tensor | float | int | None


def save(width: int, graph: Graph, settings: Settings, state: State | None) -> dict[str, Tensor]:
    """Copies, without spare room. What is absent is an empty tensor."""
    matrix = graph.matrix
    entries: dict[str, Entry] = {
        "format_version": FORMAT_VERSION,
        "in_features": width,
        **vars(settings),
        "solver": SOLVERS.index(settings.solver),
        "graph_starts": torch.from_numpy(matrix.indptr),
        "graph_neighbours": torch.from_numpy(matrix.indices),
        "graph_weights": torch.from_numpy(matrix.data),
        **({} if state is None else _fit_entries(state)),
    }
    return {key: _to_tensor(entries.get(key)) for key in KEYS}


def _fit_entries(state: State) -> dict[str, Entry]:
    statistics, basis, solved = state.system.statistics, state.system.basis, state.solved
    width = len(statistics.gram)
    return {
        "W": state.layout.shaped(solved.coefficients[..., :width].permute(2, 0, 1)),
        "Q": solved.Q.T,
        "level": solved.coefficients[..., width:],
        "solved_by": SOLVERS.index(solved.solver),
        "needs_double": state.readout.needs_double,
        "features_dtype": _DTYPES.index(state.layout.dtype) if state.layout.dtype in _DTYPES else 0,
        "drift_scale": None if solved.drift is None else solved.drift.scale,
        "drift_leftover": None if solved.drift is None else solved.drift.leftover,
        "num_samples": statistics.count,
        "total_weight": statistics.weight,
        "mean": statistics.mean,
        "gram": statistics.gram,
        "cross": statistics.cross,
        "gap_slots": statistics.slots,
        "gap_grams": statistics.gap_grams,
        "basis_values": basis.values,
        "basis_vectors": basis.vectors,
        "basis_noise": basis.noise,
        "checksum": state.checksum,
        "features": None if state.history is None else state.history.features,
        "sample_weight": None if state.history is None else state.history.weights,
    }


def _to_tensor(entry: Entry) -> Tensor:
    if entry is None:
        return torch.empty(0, dtype=torch.float64)
    if isinstance(entry, Tensor):
        return entry.clone(memory_format=torch.contiguous_format)
    return torch.tensor(entry, dtype=torch.float64 if isinstance(entry, float) else torch.int64)


def load(
    saved: Mapping[str, Tensor], width: int, device: torch.device
) -> tuple[Graph, Settings, State | None]:
    _check_header(saved, width)
    settings = Settings(
        alpha=float(saved["alpha"]),
        beta=float(saved["beta"]),
        bias=bool(saved["bias"]),
        bias_beta=float(saved["bias_beta"]) if saved["bias_beta"].numel() else None,
        solver=SOLVERS[int(saved["solver"])],
        tol=float(saved["tol"]),
        keep_features=bool(saved["keep_features"]),
    )
    parts = tuple(saved[f"graph_{p}"].cpu().numpy() for p in ("weights", "neighbours", "starts"))
    matrix = sp.csr_array(parts, shape=(len(parts[2]) - 1,) * 2, copy=True)
    matrix.check_format(full_check=True)
    graph = Graph(compact(matrix))
    if saved["num_samples"].numel() == 0:
        return graph, settings, None
    _check_shapes(saved, graph.num_nodes, width, settings)
    return graph, settings, _load_state(saved, graph, settings, device)


def migrated(saved: dict[str, Tensor]) -> dict[str, Tensor]:
    """A mapping of any earlier format, with the keys of the present one."""
    if "format_version" in saved and int(saved["format_version"]) == 1:
        return {key: _to_tensor(None) for key in _ADDED_IN_FORMAT_2} | saved
    return saved


def check_version(version: Tensor) -> None:
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"the checkpoint has format version {int(version)}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade torch_nrlrg"
        )


def _check_header(saved: Mapping[str, Tensor], width: int) -> None:
    for key, value in saved.items():
        if not isinstance(value, Tensor):
            raise ValueError(f"{key} must be a tensor, got {type(value).__name__}")
        if value.is_floating_point() and value.dtype != torch.float64:
            raise ValueError(
                f"{key} must be float64, got {value.dtype}: do not cast a head's state"
            )
    if int(saved["in_features"]) != width:
        raise ValueError(
            f"this head has in_features={width}, and the checkpoint has "
            f"in_features={int(saved['in_features'])}"
        )


def _check_shapes(saved: Mapping[str, Tensor], nodes: int, width: int, settings: Settings) -> None:
    size, channels = width + settings.bias, math.prod(saved["W"].shape[2:])
    recursive = settings.solver == "recursive"
    expected = {
        "W": (width, nodes, *saved["W"].shape[2:3]),
        "Q": (nodes * size, nodes * size) if recursive else (size, nodes),
        "level": (nodes, channels, size - width),
        "gram": (width, width),
        "cross": (nodes, channels, size),
        "gap_slots": (nodes, channels),
        "features": (int(saved["num_samples"]), width) if settings.keep_features else (0,),
    }
    for key, shape in expected.items():
        if saved[key].shape != shape:
            raise ValueError(f"{key} must have shape {list(shape)}, got {list(saved[key].shape)}")


def _load_state(
    saved: Mapping[str, Tensor], graph: Graph, settings: Settings, device: torch.device
) -> State:
    def copy(key: str) -> Tensor:
        return with_room(saved[key].to(device))

    W = saved["W"].to(device)
    layout = Layout(_DTYPES[int(saved["features_dtype"])], W.shape[2] if W.dim() == 3 else None)
    weights = W.reshape(*W.shape[:2], -1).permute(1, 2, 0)
    coefficients = with_room(torch.cat([weights, saved["level"].to(device)], -1))
    mean = copy("mean") if settings.bias else None
    statistics = Statistics(
        int(saved["num_samples"]),
        float(saved["total_weight"]),
        mean,
        *map(copy, ("gram", "cross", "gap_slots", "gap_grams")),
    )
    basis = Basis(*map(copy, ("basis_values", "basis_vectors", "basis_noise")))
    drift = None
    if saved["drift_leftover"].numel():
        drift = Drift(copy("drift_scale"), copy("drift_leftover"))
    Q = with_room(saved["Q"].T.to(device))
    return State(
        System(graph, statistics, basis, settings),
        History(copy("features"), copy("sample_weight")) if settings.keep_features else None,
        copy("checksum"),
        layout,
        Solved(SOLVERS[int(saved["solved_by"])], coefficients, Q, drift),
        Readout.of(coefficients, mean, bool(saved["needs_double"])),
    )
