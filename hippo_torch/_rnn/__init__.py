"""The core of `LegSRNN`: one cell over a whole sequence, its operator and its kernels."""
