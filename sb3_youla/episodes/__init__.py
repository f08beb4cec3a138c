"""Runs a controller of any kind on a batch of episodes."""
