"""Every way in which a call can fail. A refused call has changed nothing.

StmError
├── InvalidError       422  the call is malformed
├── NotFoundError      404  no such world, process, write or measurement
├── RolledBackError    409  the caller's epoch is over
├── ReconfiguredError  412  the settings are no longer those that the caller knows
├── DeniedError        403  the caller may not do this
├── DuplicateError     423  a running process has that name
├── LimitError         413  the call is beyond a stated limit
└── UnavailableError   503  the server cannot be reached or cannot store; the call may be repeated
"""

from typing import Any, ClassVar


class StmError(Exception):
    """The server refused a call, or could not be reached."""

    status: ClassVar[int] = 400

    def body(self) -> dict[str, Any]:
        return {"detail": str(self)}


class InvalidError(StmError):
    status = 422


class NotFoundError(StmError):
    status = 404


class DeniedError(StmError):
    status = 403


class ReconfiguredError(StmError):
    status = 412


class DuplicateError(StmError):
    status = 423


class LimitError(StmError):
    status = 413


class UnavailableError(StmError):
    status = 503


class RolledBackError(StmError):
    """The process must restore its state at `time`, and carry on under `epoch`. The clock says `now`."""

    status = 409

    def __init__(self, time: float, epoch: int, now: float) -> None:
        super().__init__(f"stale epoch: restore time {time:g} and continue with epoch {epoch}")
        self.time = time
        self.epoch = epoch
        self.now = now

    def body(self) -> dict[str, Any]:
        return super().body() | {"time": self.time, "epoch": self.epoch, "now": self.now}


def error_from(status: int, body: dict[str, Any]) -> StmError:
    """The exception that an HTTP error reply stands for."""
    if status == RolledBackError.status:
        return RolledBackError(body["time"], body["epoch"], body["now"])
    if status >= 500:
        return UnavailableError(body["detail"])
    kinds = {401: DeniedError} | {kind.status: kind for kind in StmError.__subclasses__()}
    return kinds.get(status, StmError)(body["detail"])
