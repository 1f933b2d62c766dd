"""Summaries of draws, convergence diagnostics, and the verdict on them."""
