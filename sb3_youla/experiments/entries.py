"""Finds an env's entry in an rl-zoo file, and makes sure that nothing meant for it is passed over."""

import ast
import difflib
import re
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym


def _is_env(key: str) -> bool:
    return key == "default" or key in gym.registry


def _bare(env_id: str) -> str:
    return re.sub(r"[-_ ]?v\d+$|[\W_]", "", env_id.lower())


def _nested(value: Any) -> Iterator[Any]:
    if not isinstance(value, dict | list):
        return
    for part in value.values() if isinstance(value, dict) else value:
        yield part
        yield from _nested(part)


def entry_for(name: str, entries: dict[Any, Any]) -> Any:
    """Find the entry for the env `name`, or else the default.

    Other keys may be other envs, or hold what the entries repeat through YAML's anchors.
    """
    keys = [str(key).rpartition(":")[2] for key in entries]
    if keys.count(name) > 1:
        raise ValueError(f"there are two entries for {name}. Merge them.")
    entries = dict(zip(keys, entries.values(), strict=True))
    others = {key: value for key, value in entries.items() if not _is_env(key)}
    if name not in entries:
        if "default" not in entries:
            raise ValueError(f"it has no entry `{name}:` and no `default:`, only {', '.join(entries)}.")
        for key in others:
            if difflib.SequenceMatcher(None, _bare(key), _bare(name)).ratio() > 0.8:
                raise ValueError(f"the entry `{key}:` is for no known env, and would be passed over. Write `{name}:`.")
    entry = entries.get(name, entries.get("default"))
    if not isinstance(entry, dict):
        raise ValueError(f"the settings must be indented under `{name}:`.")
    for key, value in others.items():
        is_entry = isinstance(value, dict) and not key.endswith(("_kwargs", "_wrapper", "normalize", "callback"))
        if not is_entry and not any(value in _nested(rest) for rest in entries.values()):
            raise ValueError(f"`{key}:` belongs to no env, and would be passed over. Indent it under `{name}:`.")
        if is_entry and name not in entries and (re.search(r"-v\d+$", key) or not value.items() <= entry.items()):
            warnings.warn(f"The entry `{key}:` is for no known env. {name} gets the entry `default:`.", stacklevel=1)
    return entry


def read_settings(entry: Any) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise ValueError(f"settings must be `key: value` lines, without dashes or square brackets, got {entry!r}.")
    return {key: _literal(key, value) for key, value in entry.items()}


def _literal(key: str, value: Any) -> Any:
    """Read one setting. rl-zoo files often hold "dict(a=1)" as a string."""
    is_plain = value is None or isinstance(value, dict) or (key == "normalize" and isinstance(value, bool))
    if key not in ("policy_kwargs", "normalize", "env_kwargs") or is_plain:
        return value

    def read(node: ast.expr) -> Any:
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "dict" and not node.args:
            return {keyword.arg: read(keyword.value) for keyword in node.keywords}
        return ast.literal_eval(node)

    try:
        return dict(read(ast.parse(value.strip(), mode="eval").body))
    except (AttributeError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"{key} must be a mapping, or dict(...) of plain values, got {value!r}.") from error
