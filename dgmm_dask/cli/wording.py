"""The package's messages, as they should read on a command line."""

import re

_ARGUMENTS = (
    "columns|decimal|delimiter|encoding|exclude|feature_dims|family|header|init|method|missing"
    "|n_components|noise|order|overwrite|rank|solver|standardize|variable"
)
_VALUE = r"""'[^']*'|"[^"]*"|\[[^\]]*\]|\([^)]*\)|[\w.-]*\w"""
# Quoted text is matched only to be left alone, since it may be the user's own.
_PYTHON = re.compile(
    rf"""(?:open_samples\ and\ )?\b(?:{_ARGUMENTS})=(?:{_VALUE})?
        \ \((?P<given>--(?:'[^']*'|[^)])*?)(?:\ on\ the\ command\ line)?\)
    | open_samples\(source,\ (?P<inner>[^)]*)\)
    | Options[.(](?P<option>\w+)(?:=\.\.\.\))?
    | (?<![\w/.-])(?P<name>{_ARGUMENTS})=(?P<value>{_VALUE})?
    | (?<![\w/.-])(?P<bare>n_components|feature_dims|sample_weight|keep_order)\b(?![/]|\.\w)
    | (?<!\w)'[^']*'""",
    re.VERBOSE,
)


def as_flags(message: object) -> str:
    """With flags in place of the arguments and options of Python's interface."""
    return _PYTHON.sub(_flag, str(message))


def printable(text: object) -> str:
    """With control characters spelt out, so that a name from the data cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def _flag(found: re.Match[str]) -> str:
    if found["given"] or found["inner"]:
        return found["given"] or as_flags(found["inner"])
    if not (name := found["option"] or found["name"] or found["bare"]):
        return found[0]
    flag, value = f"--{name.replace('_', '-')}", found["value"] or ""
    if value in ("", "True"):
        return flag
    word = re.fullmatch(r"""['"]([\w./-]+)['"]""", value)
    return f"{flag} {word[1] if word else value}"
