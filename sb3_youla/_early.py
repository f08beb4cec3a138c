"""`python -m sb3_youla` imports the package before it runs `__main__`. Help should not wait for that."""

import sys

from sb3_youla_launcher.parser import make_parser

if sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv)] == "sb3_youla":
    make_parser().parse_args()
