"""The solvers of the normal equations, and the choice among them."""

from torch_nrlrg._solvers.dispatch import check_gaps, check_size, choose

__all__ = ["check_gaps", "check_size", "choose"]
