"""A connection over a fabric, with what valkey-py and redis-py use of a socket's interface."""

import errno
import functools
import os

from rdma_kv._native import Target, Wire


@functools.cache
def _never_readable() -> int:
    return os.eventfd(0)


class FabricSocket:
    """A blocking socket's stand-in. One thread may send while another receives."""

    def __init__(self, target: Target, connect_timeout: float, timeout: float | None) -> None:
        self._address = target.address
        self._wire = Wire(target, connect_timeout)
        self._timeout = timeout

    def settimeout(self, timeout: float | None) -> None:
        self._timeout = timeout

    def gettimeout(self) -> float | None:
        return self._timeout

    def getsockname(self) -> str:
        return self._address

    def sendall(self, data: bytes | memoryview) -> None:
        if not self._wire.send(data, self._timeout):
            raise TimeoutError("timed out")

    def recv(self, most: int) -> bytes:
        data = self._wire.receive(most, self._timeout)
        if data is not None:
            return data
        if self._timeout == 0:
            raise BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN))
        raise TimeoutError("timed out")

    def recv_into(self, buffer: bytearray) -> int:
        data = self.recv(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def wait(self, timeout: float | None) -> bool:
        """Waits until `recv` would not."""
        return self._wire.receive(0, timeout) is not None

    def pending(self) -> bool:
        """redis-py's C parser asks this first, and then polls `fileno` in vain."""
        return self.wait(0)

    def fileno(self) -> int:
        return _never_readable()

    def shutdown(self, _how: int) -> None:
        self.close()

    def close(self) -> None:
        self._wire.close()
