"""Ctrl-C ends a command at once, with exit code 130.

An exception would not do: it waits for a kernel to return, and imports and finalizers swallow it.
Files appear whole or not at all, so nothing needs to be unwound.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

CODE = 130
last_words = "interrupted"
# Seconds that a command has to wind up.
GRACE = 8
_stop: threading.Event | None = None


@contextlib.contextmanager
def winding_up(stop: threading.Event) -> Iterator[None]:
    """Within this, a first Ctrl-C sets ``stop``, and leaves the command a little time."""
    global _stop
    _stop = stop
    try:
        yield
    finally:
        _stop = None


def watch() -> None:
    """From the main thread, before anything slow."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.fileno())
    threading.Thread(target=_wait, args=(heard, told), daemon=True).start()
    signal.signal(signal.SIGINT, lambda *_: None)


def _wait(heard: socket.socket, told: socket.socket) -> None:
    with contextlib.suppress(TimeoutError):
        while True:
            if heard.recv(1) != bytes([signal.SIGINT]):
                continue
            if _stop is None or _stop.is_set():
                break
            _stop.set()
            heard.settimeout(GRACE)
    with contextlib.suppress(OSError):
        # A progress bar hides the cursor.
        os.write(2, b"\x1b[?25h\n" * os.isatty(2) + f"{last_words}\n".encode())
    os._exit(CODE)
