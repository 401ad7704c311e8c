"""A head's fitted state, how it changes, and its checkpoint."""
