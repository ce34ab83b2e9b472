"""Checks, before any long work, that a file's name fits what will be written to it."""

from pathlib import Path

from pwactl._atomic import PathLike, require_writable
from pwactl.errors import InputError

FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_NOT_CSV = (*FIGURES, ".gif", ".html", ".json", ".yaml", ".yml", ".mat", ".npy", ".npz", ".xlsx")


def require_suffix(path: PathLike, *suffixes: str) -> None:
    """Refuse a ``path`` that ends in none of ``suffixes``, or that cannot take a file."""
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(
            f"cannot write {path}: expected a name that ends in {' or '.join(suffixes)}"
        )
    require_writable(path)


def require_csv(path: PathLike) -> None:
    """Refuse a ``path`` whose name promises another format, or that cannot take a file."""
    if (suffix := Path(path).suffix.lower()) in _NOT_CSV:
        raise InputError(f"cannot write {path}: the rows are CSV, and not {suffix}. Name it .csv")
    require_writable(path)
