"""`improve`: from an env that can only be stepped to a controller that the env has confirmed."""
