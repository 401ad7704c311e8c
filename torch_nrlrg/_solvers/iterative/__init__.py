"""The solver "cg": sparse products only, on the whole graph or around a newcomer."""

from torch_nrlrg._solvers.iterative.refinement import estimate, solve
from torch_nrlrg._solvers.iterative.whole_graph import fit, grow, inverse_of

__all__ = ["estimate", "fit", "grow", "inverse_of", "solve"]
