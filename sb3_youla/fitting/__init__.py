"""`fit`: the parameters of a task's own equations, from logs."""
