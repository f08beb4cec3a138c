"""Sweeps, and the study of the paper."""
