"""Programs written for one chain and run on many at once, one chain to a SIMD lane.

This is the only package that knows LLVM, and it knows no statistics.
"""
