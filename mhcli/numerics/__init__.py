"""Numerical methods that run a formula of the spec inside a loop of their own."""
