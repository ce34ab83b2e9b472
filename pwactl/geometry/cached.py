"""The base of immutable objects that cache what they derive."""

from functools import cached_property
from typing import Any

import numpy as np

from pwactl._arrays import frozen


class Cached:
    """Refuses assignment, and leaves its cached properties out of a pickle."""

    def _store(self, **fields: Any) -> None:
        for name, value in fields.items():
            for part in value if isinstance(value, tuple) else [value]:
                if isinstance(part, np.ndarray):
                    frozen(part)
            vars(self)[name] = value

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} cannot change: make a new one")

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._store(**state)
