"""Compiled rollouts and adjoints: arrays in, arrays out."""
