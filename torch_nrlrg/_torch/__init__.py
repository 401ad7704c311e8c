"""Torch plumbing: modes, devices, saving, process groups, and tensors with spare rows."""
