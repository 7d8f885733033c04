"""What a storage's error means: an outage, a refusal, expired credentials, or none of those.

Each library has its own errors, and some hide one behind another: fsspec reports any failure to
reach a web server as an absent file. So all the causes of an error count.
"""

import errno
import re
from collections.abc import Iterator
from http import HTTPStatus

# s3fs reports a 5xx status as EIO, EBUSY or EREMOTEIO; network file systems give the others.
_OUTAGE_ERRNOS = {"EAGAIN", "EBUSY", "EHOSTUNREACH", "EIO", "ENETUNREACH", "EREMOTEIO", "ESTALE"}
# By name, since botocore and aiohttp are optional, and their errors do not derive from Python's.
_OUTAGE_CLASSES = {
    "ClientConnectionError",
    "ClientPayloadError",
    "ConnectionError",
    "HTTPClientError",
    "IncompleteReadError",
    "TimeoutError",
}
_OUTAGE_STATUSES = {408, 429, 500, 502, 503, 504}
_OUTAGE_CODES = {"IncompleteBody", "RequestTimeout"}  # S3's, which come with the status 400
_STATUSES = {status.value: status for status in HTTPStatus if status >= 400}
# obstore has one class for most errors, and tells them apart only in their text.
_OBSTORE_OUTAGE = re.compile(r"error sending request|response body|timed out|connection closed")
_OBSTORE_STATUS = re.compile(r"status(?: code)?:? (\d{3})\b")
_EXPIRED = re.compile(
    r"ExpiredToken|TokenRefreshRequired|\b(token|credentials?|request) (has |have |is )?expired",
    re.IGNORECASE,
)


class UnreachableError(OSError):
    """An outage did not end in time."""


def status_of(error: BaseException) -> HTTPStatus | None:
    """The HTTP status behind an error."""
    codes = (code for cause in _causes(error) for code in _codes(cause) if isinstance(code, int))
    return next(filter(None, map(_STATUSES.get, codes)), None)


def is_outage(error: BaseException) -> bool:
    """Whether the fault lies on the way to the data, so that another attempt may succeed."""
    names = {kind.__name__ for cause in _causes(error) for kind in type(cause).__mro__}
    if names & {"UnreachableError", "SSLCertVerificationError"}:
        return False
    if _s3_code(error) in _OUTAGE_CODES:
        return True
    if status := status_of(error):
        return status in _OUTAGE_STATUSES
    return bool(names & _OUTAGE_CLASSES) or any(map(_names_an_outage, _causes(error)))


def is_absence(error: BaseException) -> bool:
    """Whether the storage was asked, and has no such file."""
    absent = isinstance(error, FileNotFoundError | NotADirectoryError)
    *_, first = _causes(error)
    hides_nothing = isinstance(first, FileNotFoundError | NotADirectoryError)
    return absent and (hides_nothing or status_of(error) is HTTPStatus.NOT_FOUND)


def refusal(error: BaseException) -> str | None:
    """Why the storage refused and what to do, if it did."""
    status = status_of(error)
    names = {type(cause).__name__ for cause in _causes(error)}
    if any(_EXPIRED.search(str(cause)) for cause in _causes(error)):
        return "the credentials have expired; renew them, here and on every worker"
    if "NoCredentialsError" in names:
        return "no credentials were found; give them here and to every worker"
    denied = status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
    if denied or any("Permission" in name for name in names):
        remedy = "check its permissions, and every worker's credentials"
        return f"{_answer(status)}access is refused; {remedy}"
    if _s3_code(error) == "400":  # the answer to a HEAD has no body to give the reason
        return f"{_answer(status)}the credentials may have expired, or the region may be wrong"
    return None


def storage_fault(error: BaseException) -> str | None:
    """What went wrong and what to do, if the storage is at fault and not what it holds."""
    if reason := refusal(error):
        return reason
    if status_of(error) is HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:  # the file is too short
        return None
    if status_of(error) or is_outage(error) or getattr(error, "errno", None):
        return f"{_answer(status_of(error))}it is unavailable; check the storage and the network"
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        # A newer Zarr asks for the ranges of a shard in a task group.
        error = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__


def _codes(error: BaseException) -> Iterator[object]:
    if type(error).__module__ == "aiohttp.http_exceptions":  # its own verdict on a broken answer
        return
    yield getattr(error, "status", None) or getattr(error, "code", None)
    if isinstance(response := getattr(error, "response", None), dict):  # botocore's
        yield response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    if _is_obstores(error):
        yield from map(int, _OBSTORE_STATUS.findall(str(error)))


def _s3_code(error: BaseException) -> str | None:
    responses = (getattr(cause, "response", None) for cause in _causes(error))
    found = (each.get("Error", {}).get("Code") for each in responses if isinstance(each, dict))
    return next(found, None)


def _names_an_outage(error: BaseException) -> bool:
    if _is_obstores(error):
        return bool(_OBSTORE_OUTAGE.search(str(error)))
    return errno.errorcode.get(getattr(error, "errno", 0)) in _OUTAGE_ERRNOS


def _is_obstores(error: BaseException) -> bool:
    kind = type(error)
    return "obstore" in kind.__module__ + kind.__qualname__ or "Generic" in repr(error)


def _answer(status: HTTPStatus | None) -> str:
    return f"the server answered {status.value} {status.phrase}: " if status else ""
