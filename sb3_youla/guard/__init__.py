"""The guard: what it watches, its limits, and how those are measured."""
