"""The controller as it runs on the machine: how it starts, when Q may act, and what it does about a fault."""
