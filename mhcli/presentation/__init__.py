"""Figures and the report, put together from draws and from what their model says."""
