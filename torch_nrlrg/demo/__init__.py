"""The command ``nrlrg demo``."""

from torch_nrlrg.demo._command import main

__all__ = ["main"]
