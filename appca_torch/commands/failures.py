"""Turning what a user can mend into one line and an exit status."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from appca_torch.errors import InputError, Interrupted


@contextmanager
def exit_on_failure() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:  # the reader of our output has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except Interrupted as stop:
        _exit(str(stop), 128 + stop.signal_number)
    except KeyboardInterrupt:
        _exit("Interrupted.", 128 + signal.SIGINT)
    except (InputError, FloatingPointError) as error:
        _exit(f"error: {error}", 1)
    except OSError as error:
        place = f": {error.filename}" if error.filename else ""
        remedy = f"{error.strerror}{place}. Check the path, its permissions and the disk's space."
        _exit(f"error: {remedy if error.strerror else error}", 1)
    except MemoryError:
        _exit("error: Out of memory. Use fewer channels or a smaller batch size.", 1)


def _exit(message: str, status: int) -> NoReturn:
    if message:
        print(" ".join(message.splitlines()), file=sys.stderr)
    sys.exit(status)
