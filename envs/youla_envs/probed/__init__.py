"""The task of an env that can only be stepped, from the description that `sb3_youla.improve` fits to it."""
