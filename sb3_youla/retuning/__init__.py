"""Retunes the base law's own gains: what an engineer would try first, and the rival of every learned result."""
