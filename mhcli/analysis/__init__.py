"""Diagnostics, evidence, exact answers and plots."""
