"""Measured logs: reading them, fitting a task to them, and replaying them."""
