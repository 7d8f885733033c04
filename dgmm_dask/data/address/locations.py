"""Paths and URLs: as workers need them, and as messages may show them."""

import os
import re

# A password may hold slashes, as S3 secrets do, and even "@"; a bare token holds neither.
_USERINFO = re.compile(r"(?<=://)(?:[^/:\s]*:\S*|[^/\s]*)@")
_QUERY = re.compile(r"\?\S*")


def is_url(path: str) -> bool:
    """Whether `path` is for fsspec to open."""
    return "://" in path


def absolute(path: str | os.PathLike[str]) -> str:
    """The same place from any working directory. A URL other than file:// stays as it is."""
    text = os.fspath(path).removeprefix("file://")
    return text if is_url(text) else os.path.abspath(os.path.expanduser(text))


def redacted(path: str | os.PathLike[str]) -> str:
    """`path` without the parts of a URL that may hold credentials: user, password and query."""
    text = os.fspath(path)
    return _USERINFO.sub("", _QUERY.sub("", text)) if is_url(text) else text


def described(error: BaseException, path: str) -> str:
    """Another library's error, without the credentials in `path`, which it may quote in pieces."""
    text = f"{type(error).__name__}: {error}"
    if is_url(path):
        for secret in _QUERY.findall(path) + _USERINFO.findall(path):
            for piece in sorted(re.findall(r"[^:@/?&]+", secret), key=len, reverse=True):
                text = re.sub(rf"(?<!\w){re.escape(piece)}(?!\w)", "***", text)
    return text


def safe_cause(error: BaseException, path: str) -> BaseException | None:
    """What to `raise ... from`: nothing, if the traceback could show credentials."""
    return error if redacted(path) == path else None
