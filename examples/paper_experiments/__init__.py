"""The parts of examples/paper.py: trials, methods, scores, tables and figures."""
