"""Paths and URLs: as workers need them, and as messages may show them."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

StorageOptions: TypeAlias = Mapping[str, Any] | None
"""For fsspec, if the location is a URL. They may hold credentials."""

# A password may hold slashes, as S3 secrets do, and even "@". A bare token holds neither; but what
# looks like one in Azure's and Oracle's URLs is the container.
_USERINFO = re.compile(
    r"(?<=://)(?:[^/:\s]*:\S*|(?<!abfs://)(?<!abfss://)(?<!az://)(?<!oci://)[^/\s]*)@"
)
_QUERY = re.compile(r"\?\S*")
_HARMLESS_OPTIONS = ("endpoint_url", "endpoint", "region", "region_name")


def is_url(path: str) -> bool:
    """Whether `path` is for fsspec to open. A protocol of one letter is a Windows drive."""
    return bool(re.search(r"\w\w://", path))


def absolute(path: str | os.PathLike[str]) -> str:
    """The same place from any working directory. A URL other than file:// stays as it is."""
    text = re.sub(r"^file://(/(?=[A-Za-z]:))?", "", os.fspath(path))
    return text if is_url(text) else os.path.abspath(os.path.expanduser(text))


def redacted(path: str | os.PathLike[str]) -> str:
    """`path` without the parts of a URL that may hold credentials: user, password and query."""
    text = os.fspath(path)
    return _USERINFO.sub("", _QUERY.sub("", text)) if is_url(text) else text


def described(error: BaseException, path: str, options: StorageOptions = None) -> str:
    """Another library's error, without the credentials that it may quote in pieces."""
    text, secrets = f"{type(error).__name__}: {error}", list(_secrets(options or {}))
    if is_url(path):
        for secret in _QUERY.findall(path) + _USERINFO.findall(path):
            secrets += re.findall(r"[^:@/?&]+", secret)
    for piece in sorted(secrets, key=len, reverse=True):
        text = re.sub(rf"(?<!\w){re.escape(piece)}(?!\w)", "***", text)
    return text


def safe_cause(
    error: BaseException, path: str, options: StorageOptions = None
) -> BaseException | None:
    """What to `raise ... from`: nothing, if the traceback could show credentials."""
    return error if redacted(path) == path and not any(_secrets(options or {})) else None


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif value and name not in _HARMLESS_OPTIONS and not isinstance(value, int | float):
            yield str(value)
