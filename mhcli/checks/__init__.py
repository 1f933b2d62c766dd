"""Answers that check a sampler, and the steps that follow a fit."""
