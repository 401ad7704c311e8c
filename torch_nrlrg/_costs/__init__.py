"""The costs that a head can minimise, behind one protocol, and the choice among them."""
