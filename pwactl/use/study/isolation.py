"""Running a call in a helper process, so that a crash cannot reach the executor that made it.

Each thread of an executor keeps one helper for the length of a study. A helper is a fresh
interpreter. Unlike one of multiprocessing's it does not run the user's script again, and a
daemonic process, such as a worker of Dask, may start it. An executor has no way to tell its workers
that a study is over, so a helper is also stopped once it has been idle for a moment.

A pool such as loky's does not serve. A daemonic process cannot start one, one crash fails every
call that it holds, and its workers compute on after their parent is killed.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import IO, Any, NoReturn, TypeVar, cast

_Result = TypeVar("_Result")

_IDLE_SECONDS = 2.0  # a busy executor hands out the next row sooner, and a restart costs as much
_EXIT_SECONDS = 5.0  # for a process that has stopped answering to end by itself
_THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "RAYON_NUM_THREADS",
)
# Helpers ignore Ctrl-C. An interrupted synthesis would return its best so far as a finished row.
_START = f"""
import signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = sys.argv[1:]
from {__name__} import serve
serve()
"""


class HelperDied(Exception):
    """The process ended in the middle of a call."""


class _Helper:
    def __init__(self, study_id: str) -> None:
        self.study_id = study_id
        self.process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | dict.fromkeys(_THREAD_COUNTS, "1"),
        )
        self.requests = cast(IO[bytes], self.process.stdin)
        self.replies = cast(IO[bytes], self.process.stdout)
        self._idle_timer: threading.Timer | None = None

    def release(self) -> None:
        """Stop soon, unless ``reclaim`` comes first."""
        self._idle_timer = threading.Timer(_IDLE_SECONDS, self.stop)
        self._idle_timer.daemon = True
        self._idle_timer.start()

    def reclaim(self) -> bool:
        """Call off the stop, and say whether the process still runs."""
        if self._idle_timer:
            self._idle_timer.cancel()
            self._idle_timer.join()
        return self.process.poll() is None

    def call(self, request: bytes) -> Any:
        try:
            pickle.dump(request, self.requests)
            self.requests.flush()
            return pickle.load(self.replies)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(timeout=_EXIT_SECONDS)
            cause = _cause_of_death(self.process.returncode)  # before our own signal ends it
            self.stop()
            raise HelperDied(cause) from None

    def stop(self) -> None:
        if self._idle_timer:
            self._idle_timer.cancel()
        self.process.kill()
        self.process.wait()
        with suppress(OSError):
            self.requests.close()
        self.replies.close()


_helpers: dict[tuple[int, int], _Helper] = {}  # by process and thread


def call_isolated(study_id: str, function: Callable[..., _Result], *arguments: Any) -> _Result:
    """``function(*arguments)``, in this thread's helper for the study."""
    owner = os.getpid(), threading.get_ident()
    helper = _helpers.get(owner)
    if helper is None or helper.study_id != study_id or not helper.reclaim():
        if helper is not None:
            helper.stop()
        helper = _helpers[owner] = _Helper(study_id)
    result = helper.call(pickle.dumps((function, arguments)))
    helper.release()
    return cast(_Result, result)


def stop_helpers(study_id: str) -> None:
    """End the helpers that this process started for a study, busy or not."""
    for owner, helper in list(_helpers.items()):
        if helper.study_id == study_id:
            _helpers.pop(owner, None)
            helper.stop()


def serve() -> NoReturn:
    """The helper's main loop. The pipes get new descriptors, so a ``print`` cannot garble them."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stderr.isatty = lambda: False  # type: ignore[method-assign]  # the study shows the progress
    inbox: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    while True:
        function, arguments = pickle.loads(inbox.get())
        result = function(*arguments)
        sys.stdout.flush()
        pickle.dump(result, replies)
        replies.flush()


def _listen(requests: IO[bytes], inbox: SimpleQueue[bytes]) -> NoReturn:
    """Pass requests on. The pipe closes when the parent dies, and then the helper must go too."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        os._exit(0)


def _cause_of_death(status: int | None) -> str:
    if status is None:
        return "the design's process gave no answer that could be read, and was stopped"
    if status >= 0:
        return f"the design's process exited with status {status}"
    return f"the design's process was ended by signal {-status} ({signal.strsignal(-status)})"
