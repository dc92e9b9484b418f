import io
import sys
import threading

import pytest

from mmljax._runtime import waiting


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty, self.written = lambda: terminal, threading.Event()

    def flush(self):
        self.written.set()


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_wait_is_named_on_a_terminal_and_then_erased(monkeypatch, terminal):
    monkeypatch.setattr(waiting, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal))
    with waiting.waiting_for("compiling"):
        stream.written.wait(60 if terminal else 0.1)
    text = "mmljax: compiling ..."
    assert stream.getvalue() == (f"\r{text}\r{' ' * len(text)}\r" if terminal else "")


def test_a_short_wait_says_nothing(monkeypatch):
    monkeypatch.setattr(waiting, "_PATIENCE_SECONDS", 600)
    monkeypatch.setattr(sys, "stderr", stream := Stream(True))
    with waiting.waiting_for("compiling"), waiting.waiting_for("calculating"):
        pass
    assert stream.getvalue() == ""
