"""Model comparison: PSIS-LOO, WAIC and the marginal likelihood."""
