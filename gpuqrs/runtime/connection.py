"""Notice that the connection to a Dask scheduler is lost, and report that as one plain error."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from gpuqrs.errors import GpuqrsError

# These log a traceback for each call, heartbeat and attempt to reconnect that fails.
_LOGGERS = ("distributed.client", "distributed.core", "distributed.batched", "tornado.application", "asyncio")


class SchedulerLost(GpuqrsError):
    """Report that the scheduler has stopped, or can no longer be reached."""

    def __init__(self, address: str = "") -> None:
        scheduler = f"the scheduler at {address}" if address else "the scheduler"
        super().__init__(
            f"lost the connection to {scheduler}; what was finished is kept, so run the job again once it is back"
        )


def is_connected(client: Any) -> bool:
    """Return whether a Dask client's stream to its scheduler is open."""
    stream = client.scheduler_comm
    return client.status == "running" and stream is not None and not stream.closed()


def _is_broken_connection(error: BaseException | None) -> bool:
    """Return whether an error is Dask's report that a connection has closed."""
    from distributed.comm import CommClosedError

    return isinstance(error, CommClosedError)


@contextlib.contextmanager
def reporting_loss(client: Any, close: bool) -> Iterator[None]:
    """Raise `SchedulerLost` in place of whatever a lost scheduler causes in the block, and hide Dask's logs of it.

    With `close`, the client is closed on leaving the block.
    """
    address = getattr(client.scheduler, "address", "")

    def is_worth_logging(record: logging.LogRecord) -> bool:
        """Return whether a log record tells of something other than a lost connection."""
        return is_connected(client) and not _is_broken_connection(record.exc_info[1] if record.exc_info else None)

    with contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, _LOGGERS):
            logger.addFilter(is_worth_logging)
            stack.callback(logger.removeFilter, is_worth_logging)
        try:
            yield
        except Exception as error:
            if isinstance(error, SchedulerLost) or _is_broken_connection(error) or not is_connected(client):
                raise SchedulerLost(address) from None
            raise
        finally:
            if close:
                with contextlib.suppress(OSError):  # which includes a timeout
                    client.close()
