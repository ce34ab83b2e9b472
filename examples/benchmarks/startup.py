"""How long pwactl takes to start."""

from benchmarks.common import Result, command_seconds


def measure(repeats: int = 7) -> list[Result]:
    """Each in a fresh interpreter."""
    floor = command_seconds("-c", "import numpy, scipy.sparse", repeats=repeats)
    commands = {
        "pwactl --help": ("-m", "pwactl", "--help"),
        "import pwactl": ("-c", "import pwactl"),
    }
    return [
        (
            f"`{name}`, over `import numpy, scipy.sparse`",
            f"{command_seconds(*words, repeats=repeats) / floor:.2f}",
            "2 or less",
        )
        for name, words in commands.items()
    ]
