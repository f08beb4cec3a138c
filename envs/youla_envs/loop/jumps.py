"""Whether an action can reach a jump in the loop: a switch, a rounding or stiction. A gradient does not see those."""

import math

from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.tracing.graph import Graph, flatten

_JUMPS = "lt", "le", "eq", "ne", "not", "and", "or", "sign", "floor", "ceil", "fmod", "copysign", "if_else_zero"
_STATE = 0
_ACTION = 3


def has_jump(loop: ClosedLoop) -> bool:
    """Go by the operations, so that two branches count as a jump even where they meet."""
    graph = flatten(loop.graphs.advance)
    after, cost, _ = graph.outputs
    moved_states: set[int] = set()
    while True:
        moves, jumps = _follow(graph, moved_states)
        reached = {entry for entry, k in enumerate(after) if moves[k]}
        if reached <= moved_states:
            return any(jumps[k] for k in (*after, *cost))
        moved_states |= reached


def _follow(graph: Graph, moved_states: set[int]) -> tuple[list[bool], list[bool]]:
    """Mark the operations that the action or these states move, and those that they make jump."""
    moves: list[bool] = []
    jumps: list[bool] = []
    checks_nan: list[bool] = []
    for operation in graph.operations:
        name, args = operation
        operands = operation.operands
        # A limit keeps a NaN by asking whether it is not below infinity. No number takes that branch.
        is_below_infinity = name == "le" and graph.operations[args[1]] == ("const", (math.inf,))
        checks_nan.append(is_below_infinity or (name in ("not", "if_else_zero") and checks_nan[args[0]]))
        if name == "input":
            moves.append(args[0] == _ACTION or (args[0] == _STATE and args[1] in moved_states))
        else:
            moves.append(not checks_nan[-1] and any(moves[i] for i in operands))
        deciding = operands[:1] if name == "if_else_zero" else operands
        is_jump = name in _JUMPS and any(moves[i] for i in deciding)
        jumps.append(moves[-1] and (is_jump or any(jumps[i] for i in operands)))
    return moves, jumps
