"""Tests of whether a sampler draws from its target."""
