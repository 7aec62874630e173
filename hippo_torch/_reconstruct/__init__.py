"""From coefficients back to the signal."""
