"""One row's work, as it is done in a helper process."""

import json
import pickle
import time
import traceback
from dataclasses import dataclass, field
from typing import Any

from pwactl import __version__
from pwactl.errors import InputError, PwactlError, Reason, SynthesisError
from pwactl.plant.base import Plant
from pwactl.search.synthesizer import Synthesizer
from pwactl.use.study.figures import figures
from pwactl.use.study.fingerprint import fingerprint


@dataclass(frozen=True)
class Outcome:
    """The ``fields`` of a row, and its certificate as JSON.

    ``key`` is a digest of all the inputs, or None if a second attempt might end otherwise. An
    outcome with a key and no fields says that the study has this row already.
    """

    fields: dict[str, Any] = field(default_factory=dict)
    key: str | None = None
    certificate: str | None = None


def attempt(design: bytes, parameters: bytes, finished: frozenset[str]) -> Outcome:
    """Build one design from its pickles, and synthesize it unless its key is in ``finished``."""
    try:
        synthesizer = _synthesizer(pickle.loads(design)(**pickle.loads(parameters)))
        key = fingerprint((__version__, synthesizer))
        return Outcome(key=key) if key in finished else _synthesize(synthesizer, key)
    except BaseException as error:
        return Outcome({"status": "error", "message": _explain(error)})


def _synthesizer(design: object) -> Synthesizer:
    if isinstance(design, Plant):
        return Synthesizer(design)
    if isinstance(design, Synthesizer):
        return design
    raise InputError(
        "design: expected it to return a plant, or Synthesizer(plant, ...) with the settings, "
        f"got {type(design).__name__}"
    )


def _synthesize(synthesizer: Synthesizer, key: str) -> Outcome:
    start = time.perf_counter()
    try:
        certificate = synthesizer.run()
    except SynthesisError as error:
        seconds = time.perf_counter() - start
        final = error.reason not in (Reason.INTERRUPTED, Reason.SOLVER_FAILED)
        failure = {"status": error.reason.value, "message": str(error), "seconds": seconds}
        return Outcome(failure, key if final else None)
    fields = {"status": "certified", "seconds": time.perf_counter() - start} | figures(certificate)
    return Outcome(fields, key, json.dumps(certificate.to_dict(), separators=(",", ":")))


def _explain(error: BaseException) -> str:
    """pwactl's own message, or another error's with the line that raised it."""
    if isinstance(error, PwactlError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno})"
