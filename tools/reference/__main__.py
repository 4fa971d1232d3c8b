"""Lets `python3 tools/reference` run from any directory."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parent.parent)
    from reference.cli import main

    sys.exit(main())
