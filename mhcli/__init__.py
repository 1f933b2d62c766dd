"""Compiled Metropolis-Hastings sampling from a YAML spec."""
