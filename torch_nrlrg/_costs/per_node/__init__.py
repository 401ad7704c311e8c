"""The cost with a feature row for each node, and pooling toward one shared readout."""
