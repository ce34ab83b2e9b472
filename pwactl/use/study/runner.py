"""``Study``: hands designs to an executor, and keeps the rows as they come back."""

import os
import sys
from collections.abc import Callable, Generator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed, wait
from contextlib import closing, suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any
from uuid import uuid4

import cloudpickle
from tqdm import tqdm

from pwactl._atomic import PathLike
from pwactl.errors import InputError
from pwactl.use.study.attempt import Outcome, attempt
from pwactl.use.study.fingerprint import fingerprint
from pwactl.use.study.isolation import HelperDied, call_isolated, stop_helpers
from pwactl.use.study.parameters import Parameters, expand, require_accepted
from pwactl.use.study.store import Store
from pwactl.use.study.table import StudyRow, StudyTable

_Work = tuple[bytes, bytes, frozenset[str]]


class Study:
    """One synthesis for each choice of some parameters.

    Args:
        design: Takes the parameters by name, and returns a plant, or a ``Synthesizer`` that holds
            the plant and the settings. It is called in another process.
        parameters: A grid, as a dictionary of each parameter's values, or a list with one
            dictionary for each row.
        folder: Where to keep each row and its certificate as soon as it is done, so that a later
            run can resume. Without one they stay in memory.
    """

    def __init__(
        self, design: Callable[..., Any], parameters: Parameters, *, folder: PathLike | None = None
    ) -> None:
        self.design, self.parameters, self.folder = design, expand(parameters), folder
        require_accepted(design, self.parameters)
        if not isinstance(folder, str | os.PathLike | None):
            raise InputError(f"folder: expected a path, got {type(folder).__name__}")

    def __repr__(self) -> str:
        name = getattr(self.design, "__name__", type(self.design).__name__)
        return f"Study({name}, {len(self.parameters)} rows, folder={self.folder!r})"

    def run(
        self,
        *,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> StudyTable:
        """Make every row that the folder does not hold already, and return them all, in order.

        Args:
            workers: The number of local processes. The default is one for each core.
            executor: In their place, any ``concurrent.futures.Executor`` or a Dask ``Client``.
                It is left open.
            progress: Whether to count the rows on standard error. The default is to do so on a
                terminal and in a notebook.
        """
        pool = _pool(workers, executor)
        design = _pickled(self.design, "design")
        store = None if self.folder is None else Store(self.folder)
        jobs = [_Job.of(parameters, store) for parameters in self.parameters]
        work = [(design, job.pickled, frozenset(job.finished)) for job in jobs]
        rows: dict[int, StudyRow] = {}
        bar = tqdm(total=len(jobs), unit="design", disable=not _shows(progress), mininterval=0)
        with bar, closing(_outcomes(pool, work, executor)) as outcomes:
            failed = 0
            for index, outcome in outcomes:
                rows[index] = jobs[index].finish(outcome, store)
                failed += rows[index].status != "certified"
                bar.set_postfix(failed=failed, refresh=False)
                bar.update()
        table = StudyTable(rows[index] for index in range(len(jobs)))
        if store:
            table.save(store.table)
        return table


@dataclass(frozen=True)
class _Job:
    """The work for one row, and the rows with its parameters that earlier runs have finished."""

    parameters: dict[str, Any]
    pickled: bytes
    label: str
    finished: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, parameters: dict[str, Any], store: Store | None) -> "_Job":
        pickled = _pickled(parameters, "parameters")
        label = fingerprint(sorted(parameters.items()))[:8]
        return cls(parameters, pickled, label, store.finished(label) if store else {})

    def finish(self, outcome: Outcome, store: Store | None) -> StudyRow:
        if store is None or outcome.key is None:
            return StudyRow(self.parameters, **outcome.fields, _json=outcome.certificate)
        reused = not outcome.fields
        if not reused:
            store.keep(self.label, outcome)
        fields = self.finished[outcome.key] if reused else outcome.fields
        certified = fields["status"] == "certified"
        path = store.certificate_path(self.label, outcome.key) if certified else None
        return StudyRow(self.parameters, **fields, path=path, reused=reused)


def _outcomes(
    pool: Executor, work: list[_Work], given: Any
) -> Generator[tuple[int, Outcome], None, None]:
    """Each job's index and outcome, as it ends. Closing this abandons the rest.

    ``given`` is the user's executor or Dask client, or None if the ``pool`` is the study's own.
    """
    study_id, futures = uuid4().hex, {}
    try:
        for index, arguments in enumerate(work):
            futures[_submit(pool, study_id, arguments)] = index
        for future in as_completed(futures):
            yield futures.pop(future), _result(future)
    finally:
        running = [future for future in futures if not future.cancel()]
        stop_helpers(study_id)
        if hasattr(given, "run_on_scheduler"):  # a Dask client, which can reach every worker
            with suppress(Exception):  # if it cannot, the helpers stop when they are idle
                given.run(stop_helpers, study_id, on_error="ignore")
        if given is None:
            while wait(running, timeout=0.05).not_done:  # a thread was just starting its helper
                stop_helpers(study_id)
            pool.shutdown()


def _submit(pool: Executor, study_id: str, arguments: tuple[Any, ...]) -> Future[Outcome]:
    try:
        return pool.submit(call_isolated, study_id, attempt, *arguments)
    except Exception as error:  # Each library has its own class for an executor that is closed.
        raise InputError(f"executor: it refused the work: {error}") from error


def _result(future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except HelperDied as error:
        return Outcome({"status": "crashed", "message": str(error)})
    except Exception as error:
        return Outcome({"status": "crashed", "message": f"the executor raised {error!r}"})


def _pool(workers: int | None, executor: Any) -> Executor:
    if executor is None:
        return ThreadPoolExecutor(_count(workers))  # each thread only waits on its helper process
    if workers is not None:
        raise InputError("workers: an executor has its own workers; give only one of the two")
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor()
    if not hasattr(executor, "submit"):
        kind = type(executor).__name__
        raise InputError(f"executor: expected an Executor or a Dask Client, got {kind}")
    return executor


def _count(workers: int | None) -> int:
    if workers is None:
        return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    if isinstance(workers, bool) or not isinstance(workers, Integral) or workers < 1:
        raise InputError(f"workers: expected a whole number of 1 or more, got {workers!r}")
    return int(workers)


def _shows(progress: bool | None) -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules if progress is None else progress


def _pickled(value: Any, field: str) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(
            f"{field}: cannot be sent to another process ({error}). "
            "Make whatever cannot be pickled inside the design function."
        ) from error
