"""Parts that several kernels have in common."""
