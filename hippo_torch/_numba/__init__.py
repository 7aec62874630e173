"""What all CPU kernels share: compiling and caching them, their types, and vectors. Only some of it imports Numba."""
