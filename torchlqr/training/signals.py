"""Holds back Ctrl-C and termination requests until the run has saved its state."""

import signal
import threading
from typing import Any

from torchlqr.errors import Terminated


class HeldSignals:
    """Within this context a signal only sets `received`. `deliver` then lets it take its course."""

    def __enter__(self) -> "HeldSignals":
        self.received: list[int] = []
        self.previous: dict[int, Any] = {}
        if threading.current_thread() is not threading.main_thread():
            return self
        numbers = [signal.SIGINT, signal.SIGTERM]
        # submitit announces a pre-emption with SIGUSR2; its own handler then requeues the job.
        if hasattr(signal, "SIGUSR2") and callable(signal.getsignal(signal.SIGUSR2)):
            numbers.append(signal.SIGUSR2)
        for number in numbers:
            self.previous[number] = signal.signal(number, lambda n, _: self.received.append(n))
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self.previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def deliver(self) -> None:
        """Raise, unless the handler that was there before chooses to carry on."""
        while self.received:
            number = self.received.pop(0)
            if callable(self.previous[number]):
                self.previous[number](number, None)
            else:
                raise KeyboardInterrupt if number == signal.SIGINT else Terminated
