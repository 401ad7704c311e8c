"""Linear Regression over Graphs as an exact, differentiable final layer that grows."""

from torch_nrlrg import functional, graph
from torch_nrlrg._implicit import Solution
from torch_nrlrg.errors import ConvergenceError, NotFittedError, NRLRGWarning
from torch_nrlrg.head import NRLRGHead
from torch_nrlrg.tuning.grid import Tuning

__all__ = [
    "ConvergenceError",
    "NRLRGHead",
    "NRLRGWarning",
    "NotFittedError",
    "Solution",
    "Tuning",
    "functional",
    "graph",
]
