"""Ending a command at once, by Ctrl-C or by the SIGTERM that Slurm and Kubernetes send."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# Only the main thread gets a signal. Others, which it would wait for, sleep on this.
interrupted = threading.Event()


@contextmanager
def ending_in_order() -> Iterator[None]:
    """Either signal raises KeyboardInterrupt, and the exit code is 128 plus its number.

    Without a handler, SIGTERM would leave drafts behind, and a container's first process would
    not even get it.
    """
    received: list[int] = []

    def interrupt(number: int, _: FrameType | None) -> None:
        if number == signal.SIGTERM and received:  # both Slurm and the launcher send one
            return
        received.append(number)
        interrupted.set()
        raise KeyboardInterrupt

    heeded = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
    former = {number: signal.signal(number, interrupt) for number in heeded}
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        if not received:
            raise
        sys.exit(128 + received[0])
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)
