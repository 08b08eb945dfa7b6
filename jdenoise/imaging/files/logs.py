"""Codecs log what they had to skip, and go on. Readers need to see that, and terminals do not."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def captured_log(library: str) -> Iterator[list[logging.LogRecord]]:
    records: list[logging.LogRecord] = []

    def divert(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    logger = logging.getLogger(library)
    logger.addFilter(divert)
    try:
        yield records
    finally:
        logger.removeFilter(divert)
