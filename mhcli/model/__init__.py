"""A target's statements as variables and factors of a density, and the transforms of constrained parameters."""
