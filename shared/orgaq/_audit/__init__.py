"""Seals: what shows that a journal is as it was when its task ended."""
