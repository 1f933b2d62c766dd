"""Stages written out as lane code, with their reverse-mode gradients."""
