"""Choosing blocks and kernels from a model's structure."""
