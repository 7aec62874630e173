"""The PyTorch operators, their overflow checks, and the one function that routes a call."""
