"""The core of `LegSMixer`: its definition, its operator, and its kernels."""
