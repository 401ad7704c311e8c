"""Torch plumbing: autograd and compile modes, process groups, and tensors with spare rows."""
