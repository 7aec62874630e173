"""The core of `LegSBlock`: its normalization, its operator and its kernels."""
