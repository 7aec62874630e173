"""Modules. They hold parameters and settings; the numerics are below them."""
