"""The solver "cg": sparse products only, on the whole graph or around a newcomer."""

from torch_nrlrg._solvers.iterative.whole_graph import fit, grow, inverse_of

__all__ = ["fit", "grow", "inverse_of"]
