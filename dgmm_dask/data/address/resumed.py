"""A remote file whose reads outlast an outage."""

import io
from collections.abc import Callable
from functools import partial
from typing import IO, Any

SKIPPED_BYTES = 2**22  # at a time, in a stream


class Resumed(io.RawIOBase):
    """After a failed read it opens the file again, and goes on where it was.

    `ask` makes a request under the policy of `retries`.
    """

    def __init__(
        self, reopen: Callable[[], IO[bytes]], ask: Callable[[Callable[[], Any]], Any]
    ) -> None:
        self._reopen, self._ask, self._position, self._broken = reopen, ask, 0, False
        self._file: IO[bytes] = io.BytesIO()  # for `close`, should the opening fail
        self._file = ask(reopen)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._file.seek(offset, whence)
        self._position = self._file.tell()
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        data = self._ask(partial(self._read, -1 if size is None else size))
        self._position += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()

    def _read(self, size: int) -> bytes:
        if self._broken:
            self._file.close()
            self._file = self._reopen()
            self._catch_up()
        self._broken = True
        data = self._file.read(size)
        self._broken = False
        return data

    def _catch_up(self) -> None:
        try:
            self._file.seek(self._position)
        except ValueError:  # a server that gives no ranges
            left = self._position
            while left and (skipped := self._file.read(min(left, SKIPPED_BYTES))):
                left -= len(skipped)
