"""Prior and posterior predictive simulation."""
