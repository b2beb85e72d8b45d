"""A pseudo-terminal, and what a person would see on it."""

import os
import pty
import re
import termios
import threading
from contextlib import contextmanager, suppress
from types import SimpleNamespace


@contextmanager
def pseudo_terminal(size=(24, 80)):
    """Yield its ``stream``. When the block ends, ``text`` is all that was written to that."""
    reader, writer = pty.openpty()
    termios.tcsetwinsize(writer, size)
    chunks = []

    def read():
        with suppress(OSError):  # how Linux says that the other end is closed
            while chunk := os.read(reader, 4096):
                chunks.append(chunk)

    thread = threading.Thread(target=read, daemon=True)
    thread.start()
    with open(writer, "w", encoding="utf-8") as stream:
        terminal = SimpleNamespace(stream=stream)
        yield terminal
    thread.join(10)
    os.close(reader)
    terminal.text = b"".join(chunks).decode()


def left_on_screen(text):
    """Play returns, new lines and moves up, and return the lines that are not blank."""
    lines, row, column = {}, 0, 0
    for piece in re.split(r"(\r|\n|\x1b\[A)", text):
        if piece == "\r":
            column = 0
        elif piece in ("\n", "\x1b[A"):
            row += 1 if piece == "\n" else -1
        else:
            line = lines.get(row, "").ljust(column)
            lines[row] = line[:column] + piece + line[column + len(piece) :]
            column += len(piece)
    return [lines[row].rstrip() for row in sorted(lines) if lines[row].strip()]
