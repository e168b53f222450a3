"""Keep what the readers log off the terminal, where `init` and `check` lay out their own account."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


class ReaderLog(logging.Handler):
    """Keeps the first warning of each wording, since a reader repeats one for every file."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.warnings: dict[object, str] = {}

    def emit(self, record: logging.LogRecord) -> None:
        """Keep a warning, unless one like it came before."""
        self.warnings.setdefault(record.msg, record.getMessage())


@contextmanager
def divert_reader_log() -> Iterator[ReaderLog]:
    """Send what the readers and the matcher log to a `ReaderLog`, for as long as this is open."""
    logger, log = logging.getLogger("bustr_transit"), ReaderLog()
    handlers, logger.handlers = logger.handlers, [log]
    try:
        yield log
    finally:
        logger.handlers = handlers
