"""Analyses and optimisations of the graph."""
