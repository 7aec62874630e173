"""What several features use: checks, operator helpers, schemes, the carry, and Numba's helpers."""
