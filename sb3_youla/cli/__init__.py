"""What the commands of `sb3-youla` do. `sb3_youla_launcher` reads their options."""

from sb3_youla_launcher import main, make_parser

__all__ = ["main", "make_parser"]
