"""The folder in which a study keeps each row as soon as it is finished."""

import hashlib
import json
from collections import defaultdict
from pathlib import Path
from typing import Any

from pwactl._atomic import PathLike, require_writable, write_text
from pwactl.errors import InputError
from pwactl.use.study.attempt import Outcome


class Store:
    """Rows by ``label``, a digest of their parameters, and ``key``, one of all their inputs.

    A row's record is written after its certificate and holds a checksum of both. So a row is whole
    or absent, wherever a run was killed and whatever has become of the files since.
    """

    def __init__(self, folder: PathLike) -> None:
        self.table = Path(folder).absolute() / "table.csv"
        self._records = self.table.with_name("rows")
        self._certificates = self.table.with_name("certificates")
        for part in (self._records, self._certificates):
            try:
                part.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"folder: cannot make {part}: {error.strerror}") from None
            require_writable(part / "row.json")
        require_writable(self.table)
        self._keys = defaultdict(list)
        for record in self._records.glob("*-*.json"):
            label, _, key = record.stem.partition("-")
            self._keys[label].append(key)

    def finished(self, label: str) -> dict[str, dict[str, Any]]:
        """The fields of each whole row with this label, by its key."""
        rows = {key: self._read(f"{label}-{key}.json") for key in self._keys[label]}
        return {key: fields for key, fields in rows.items() if fields}

    def keep(self, label: str, outcome: Outcome) -> None:
        """Write a finished row."""
        name = f"{label}-{outcome.key}.json"
        if outcome.certificate:
            write_text(self._certificates / name, outcome.certificate)
        record = {"fields": outcome.fields, "checksum": self._checksum(name, outcome.fields)}
        write_text(self._records / name, json.dumps(record))

    def certificate_path(self, label: str, key: str) -> Path:
        """Where a certified row's certificate is."""
        return self._certificates / f"{label}-{key}.json"

    def _read(self, name: str) -> dict[str, Any] | None:
        try:
            record = json.loads((self._records / name).read_bytes())
            whole = record["checksum"] == self._checksum(name, record["fields"])
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            return None
        return record["fields"] if whole else None

    def _checksum(self, name: str, fields: dict[str, Any]) -> str:
        digest = hashlib.sha256(json.dumps([name, fields]).encode())
        if fields["status"] == "certified":
            digest.update((self._certificates / name).read_bytes())
        return digest.hexdigest()
