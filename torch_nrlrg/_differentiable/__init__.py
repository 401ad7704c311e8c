"""Solves that gradients flow through."""
