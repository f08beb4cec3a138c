"""`python -m sb3_youla` is the command `sb3-youla`."""

from sb3_youla.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
