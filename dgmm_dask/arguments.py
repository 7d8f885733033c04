"""How messages name arguments: as Python spells them, or within a command as its flags.

Call these when a message is given, not on import. A Dask worker in another process does not know
of the command, so a message that may be composed there uses `both` or `flag_too`.
"""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Flags that are not simply their argument's name with dashes.
_FLAGS = {"n_clusters": "clusters", "missing_values": "missing-value"}
_OPTIONS_WITHOUT_FLAGS = ("weight_rows", "landmarks", "temperature", "tolerance")
_UNSET: Any = object()

_in_command = False  # for the whole process, since its threads give messages too


@contextmanager
def as_flags() -> Iterator[None]:
    """Meanwhile, messages name flags."""
    global _in_command
    before, _in_command = _in_command, True
    try:
        yield
    finally:
        _in_command = before


def either(in_python: str, in_command: str) -> str:
    return in_command if _in_command else in_python


def argument(name: str, value: Any = _UNSET) -> str:
    """Such as ``noise='diagonal'`` or ``--noise diagonal``."""
    return either(name if value is _UNSET else f"{name}={value!r}", _flag(name, value))


def opening(name: str, value: Any) -> str:
    """One of `open_samples`."""
    shown = f'"{value}"' if isinstance(value, str) else repr(value)
    return either(f"open_samples(source, {name}={shown})", _flag(name, value))


def option(name: str) -> str:
    """A field of `Options`."""
    field = f"Options.{name}"
    return field if name in _OPTIONS_WITHOUT_FLAGS else either(field, _flag(name))


def both(name: str, value: Any = _UNSET) -> str:
    """Such as ``header= (--header)``, or ``--header`` alone."""
    shown, flag = "" if value is _UNSET else repr(value), _flag(name, value)
    return either(f"{name}={shown} ({flag})", flag)


def flag_too(name: str, value: Any = _UNSET) -> str:
    """To follow Python's spelling. Within a command it is empty, as the flag is named already."""
    return either(f" ({_flag(name, value)} on the command line)", "")


def _flag(name: str, value: Any = _UNSET) -> str:
    flag = _FLAGS.get(name, name).replace("_", "-")
    if value is _UNSET or value is True:
        return f"--{flag}"
    if value is False:
        return f"--no-{flag}"
    values = value if isinstance(value, list | tuple) else [value]
    return " ".join(f"--{flag} {shlex.quote(str(each))}" for each in values)
