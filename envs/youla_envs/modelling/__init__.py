"""What a user writes: tasks, observers, distributions and linear systems."""
