"""The programs that other samplers run. They need NumPy and their own sampler, and never import mhcli."""
