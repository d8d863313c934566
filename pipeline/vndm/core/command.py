"""Ending a command with a message instead of a traceback."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from vndm.core.errors import VndmError


@contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except VndmError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        sys.exit(f"Error: {error}. Check the path, its permissions and the free disk space.")
    except KeyboardInterrupt:
        sys.exit("Interrupted. Run the same command again to go on.")
