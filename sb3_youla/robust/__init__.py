"""The loop at rest, the model error that it tolerates there, and the filter that keeps that for any weights."""
