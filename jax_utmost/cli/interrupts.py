"""Ctrl-C ends a command at once, with exit code 130.

An exception would not do: it waits for a kernel to return, and imports and finalizers swallow it.
Files appear whole or not at all, so nothing needs to be unwound.
"""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Callable

CODE = 130
last_words = "interrupted"
# A command may set this to wind up by itself. It returns whether it will, and is asked only once.
wind_up: Callable[[], bool] | None = None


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
    global wind_up
    while True:
        if heard.recv(1) != bytes([signal.SIGINT]):
            continue
        asked, wind_up = wind_up, None
        if not (asked and asked()):
            with contextlib.suppress(OSError):
                # A progress bar hides the cursor.
                os.write(2, b"\x1b[?25h\n" * os.isatty(2) + f"{last_words}\n".encode())
            os._exit(CODE)
