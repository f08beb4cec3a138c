"""Torch modules that need no SB3."""
