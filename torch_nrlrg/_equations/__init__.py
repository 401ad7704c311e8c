"""The normal equations: settings, sums over the samples, and the basis they are solved in."""
