"""Tables as plain text, which a console, a log and a C comment all take."""

from collections.abc import Sequence


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Set rows in columns. A row is a heading alone; or a name, some values and a remark."""
    widths = [max(map(len, column)) for column in zip(*(cells for cells in rows if len(cells) > 1), strict=True)]
    lines = []
    for name, *others in rows:
        if not others:
            lines.append(name)
            continue
        values = map(str.rjust, others[:-1], widths[1:])
        lines.append("  ".join([name.ljust(widths[0]), *values, others[-1]]).rstrip())
    return lines
