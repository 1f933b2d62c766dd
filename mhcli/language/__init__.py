"""The target language: from text to nodes. Expressions are parsed with Python's grammar, and never executed."""
