"""Whole-process benchmarks of mhcli, alone and beside other samplers."""
