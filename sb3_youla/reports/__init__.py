"""Sets a controller beside the base, in simulation or in two logs, and says in a few lines how it does."""
