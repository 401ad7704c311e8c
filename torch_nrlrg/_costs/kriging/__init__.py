"""The cost of a head on a kriging graph."""
