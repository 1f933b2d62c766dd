"""From a BUGS or JAGS model to the text of a spec."""
