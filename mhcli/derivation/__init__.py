"""Definitions over the stored draws of any sampler."""
