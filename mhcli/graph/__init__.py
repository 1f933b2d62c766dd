"""Array expressions as loops over scalar terms: nodes, stages, their dependencies and the NumPy interpreter."""
