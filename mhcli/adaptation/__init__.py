"""What the warm-up learns: step sizes, mass matrices, Laplace fits, transport maps and temperatures."""
