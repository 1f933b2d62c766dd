"""Moves of several discrete parameters at once, and the analysis that they share with the starts and the audit."""
