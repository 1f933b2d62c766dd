"""A target's statements as a graph of loops over scalar terms, and the two ways to evaluate it: NumPy and lanes."""
