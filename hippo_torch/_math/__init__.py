"""Schemes, the Legendre basis, quadrature and step tables: float64, with no torch state."""
