"""Tells from a shared library's header on which of FMI 2.0's platforms it runs."""

from typing import NamedTuple


class Platform(NamedTuple):
    """The folder of an FMU's binary, and the suffix of its file."""

    folder: str
    suffix: str


#: By the number that each format has for a processor. FMI 2.0 knows only x86, but tools on Apple's ARM read darwin64.
_ELF = {3: Platform("linux32", ".so"), 62: Platform("linux64", ".so")}
_PE = {0x14C: Platform("win32", ".dll"), 0x8664: Platform("win64", ".dll")}
_DARWIN = Platform("darwin64", ".dylib")
_MACH_O = b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe"
_ARM_64 = 183


def platform_of(binary: bytes, machine: str) -> Platform | None:
    """Return the platform of `binary`, or None if it has no name. `machine` is this one's `platform.machine()`."""

    def number(first: int, size: int) -> int:
        return int.from_bytes(binary[first : first + size], "little")

    if binary.startswith(b"MZ"):
        return _PE.get(number(number(0x3C, 4) + 4, 2))
    if binary.startswith(_MACH_O):
        return _DARWIN
    if not binary.startswith(b"\x7fELF"):
        return None
    processor = number(18, 2)
    if processor == _ARM_64 and machine == "aarch64":  # there too, tools read linux64
        return Platform("linux64", ".so")
    return _ELF.get(processor)
