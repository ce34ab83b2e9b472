"""Print the dependencies, and those of the extras named, pinned to their lower bounds."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][name] for name in sys.argv[1:]]
for requirements in [project["dependencies"], *extras]:
    for requirement in requirements:
        if not re.fullmatch(r"[\w-]+>=[\d.]+", requirement):
            sys.exit(f"pyproject.toml: expected name>=version, got {requirement!r}")
        print(requirement.replace(">=", "=="))
