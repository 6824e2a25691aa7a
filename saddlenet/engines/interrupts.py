"""Turns the signals that would end a launcher into a request to end its run in order."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def catching_interrupts(stop: threading.Event) -> Iterator[list[int]]:
    """The first Ctrl-C, SIGTERM or SIGHUP sets `stop`, so that the run ends in order. A second one does not wait.

    Yields the signals that have come.
    """
    caught: list[int] = []

    def handle(number: int, _: object) -> None:
        if stop.is_set() and number != hangup:  # a closing terminal and its shell each send one
            raise KeyboardInterrupt
        caught.append(number)
        stop.set()

    hangup = getattr(signal, "SIGHUP", None)
    signals = [signal.SIGINT, signal.SIGTERM]
    signals += [hangup] if hangup and signal.getsignal(hangup) != signal.SIG_IGN else []  # as under nohup
    signals = signals if threading.current_thread() is threading.main_thread() else []
    before = {number: signal.signal(number, handle) for number in signals}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
