"""The posterior mode (MAP), by interior-point search and by simulated annealing."""
