"""Reads the YAML files that users type, however their editor saved them."""

import codecs
import re
import unicodedata
from pathlib import Path
from typing import Any

import yaml

from sb3_youla.common.files import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (b"\xff\xfe", "utf-16"),
    (b"\xfe\xff", "utf-16"),
)
_BLANK = "[\u00a0\u2000-\u200d\u202f\u205f\u2060\u3000\ufeff]"


class _Loader(yaml.SafeLoader):
    """A loader that reads 1e-3 as a number and 010 as ten, and refuses a key that stands twice or has no value."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        """Check a mapping as it was typed, before any merge adds to it."""
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, value in node.value:
            problem = None
            if str(key.value) in seen and key.value != "<<":
                problem = "stands twice"
            elif value.tag.endswith(":null") and not value.value:  # an empty `gamma:` would drop the bound
                problem = "has no value (for none, write null)"
            if problem:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} {problem}", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return node

    def construct_yaml_int(self, node: yaml.ScalarNode) -> int:
        return int(node.value) if node.value.isdigit() else super().construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_yaml_int)
_Loader.add_implicit_resolver("tag:yaml.org,2002:int", re.compile(r"^\d+$"), list("0123456789"))
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d[\d_]*\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def _decode(raw: bytes, path: PathLike) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}, line {line}: this is neither UTF-8 nor UTF-16. Save the file as UTF-8.") from error


def _check_spaces(text: str, path: PathLike) -> str:
    """Refuse text with a blank that is no plain space.

    Text pasted from a page may hold blanks that YAML takes for letters. Between two words, one does no harm.
    """
    for number, line in enumerate(text.split("\n"), 1):
        code = re.sub(r"""(?<![^\s\[{,])(".*?"|'.*?')|(^| )#.*""", "x", line)
        found = re.search(rf"(?<![\w=]){_BLANK}|{_BLANK}(?![\w=])|(?<=\d){_BLANK}(?=\d)", code)
        if found:
            blank = f"{unicodedata.name(found[0]).lower().replace('no-break', 'non-breaking')} (U+{ord(found[0]):04X})"
            raise ValueError(f"{path}, line {number}: it holds a {blank}. Delete it, or type a plain space there.")
    return text


def read_yaml(path: PathLike) -> dict[str, Any]:
    """Read the mapping in the file. Nothing in it is executed."""
    try:
        content = yaml.load(_check_spaces(_decode(Path(path).read_bytes(), path), path), _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or error
        place = f", line {mark.line + 1}" if mark else ""
        raise ValueError(f"{path}{place}: {problem}. Write `key: value` lines, indented with spaces.") from error
    if not isinstance(content, dict):
        raise ValueError(
            f"{path} must hold `key: value` lines, but it {'is empty' if content is None else 'does not'}."
        )
    return content
