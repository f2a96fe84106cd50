"""An interrupt stops the work wherever it arrives."""

import signal
import time

import pytest

from bids_tfa.workflows.executors.execution import _interruptible


def test_an_interrupt_during_a_finalizer_is_not_lost(capsys):
    class Interrupted:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    finished = []

    def work():
        with _interruptible():
            Interrupted()
            for _ in range(1000):
                time.sleep(0.01)
            finished.append(True)

    with pytest.raises(KeyboardInterrupt):
        work()
    assert not finished
    assert not capsys.readouterr().err
