"""The programs that some tests run. `.ci/run` installs them all."""

import os
import shutil

import pytest


def needs(*programs):
    """A mark that skips a test if one of ``programs`` is missing. In CI it runs, and fails."""
    missing = [program for program in programs if shutil.which(program) is None]
    skip = bool(missing) and os.environ.get("CI") != "true"
    return pytest.mark.skipif(skip, reason=f"needs {', '.join(missing)}")


def require(*programs):
    """Skip the test if one of ``programs`` is missing. In CI, fail it."""
    for program in programs:
        if shutil.which(program) is None:
            (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {program}")
