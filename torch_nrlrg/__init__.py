"""Linear Regression over Graphs as an exact, differentiable final layer that grows."""

from torch_nrlrg import functional, graph
from torch_nrlrg._gradients.solution import Solution
from torch_nrlrg._tuning.grid import Tuning
from torch_nrlrg.errors import ConvergenceError, NotFittedError, NRLRGWarning
from torch_nrlrg.head import NRLRGHead
from torch_nrlrg.interpolator import Interpolator
from torch_nrlrg.layer_samples import samples_for
from torch_nrlrg.node_linear import NodeLinear

__all__ = [
    "ConvergenceError",
    "Interpolator",
    "NRLRGHead",
    "NRLRGWarning",
    "NodeLinear",
    "NotFittedError",
    "Solution",
    "Tuning",
    "functional",
    "graph",
    "samples_for",
]
