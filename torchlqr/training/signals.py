"""Holds back Ctrl-C and termination requests until the run has saved its state."""

import signal
import threading
from typing import Any

from torchlqr.errors import Terminated

HOLD_SECONDS = 2.5  # the longest that Ctrl-C waits for a step to end


class CutShort(KeyboardInterrupt):
    """Ctrl-C in the middle of a step. The state in memory is not whole, and must not be saved."""


class HeldSignals:
    """Within this context a signal only sets `received`. `deliver` then lets it take its course."""

    def __enter__(self) -> "HeldSignals":
        self.received: list[int] = []
        self.previous: dict[int, Any] = {}
        self.timer: threading.Timer | None = None
        self.overdue = False
        if threading.current_thread() is not threading.main_thread():
            return self
        numbers = [signal.SIGINT, signal.SIGTERM]
        # submitit announces a pre-emption with SIGUSR2; its own handler then requeues the job.
        if hasattr(signal, "SIGUSR2") and callable(signal.getsignal(signal.SIGUSR2)):
            numbers.append(signal.SIGUSR2)
        for number in numbers:
            self.previous[number] = signal.signal(number, self._hold)
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if self.timer:
                self.timer.cancel()
                self.timer.join()
        finally:
            for number, handler in self.previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _hold(self, number: int, _: Any) -> None:
        if self.overdue:
            self.overdue = False
            raise CutShort
        self.received.append(number)
        # Any other handler may choose to carry on, so it must find the state whole.
        if self.previous[number] is signal.default_int_handler and not self.timer:
            self.timer = threading.Timer(HOLD_SECONDS, self._insist)
            self.timer.start()

    def _insist(self) -> None:
        self.overdue = True
        if hasattr(signal, "pthread_kill"):  # this also wakes a step that sleeps or waits
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        else:
            signal.raise_signal(signal.SIGINT)

    def deliver(self) -> None:
        """Raise, unless the handler that was there before chooses to carry on."""
        while self.received:
            number = self.received.pop(0)
            if callable(self.previous[number]):
                self.previous[number](number, None)
            else:
                raise KeyboardInterrupt if number == signal.SIGINT else Terminated
