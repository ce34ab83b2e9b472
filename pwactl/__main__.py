"""``python -m pwactl`` is the ``pwactl`` command."""

import sys

from pwactl.use.cli import main

if __name__ == "__main__":
    sys.exit(main())
