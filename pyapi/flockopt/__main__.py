"""The ``flockopt`` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from flockopt import __version__, _demo


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="flockopt")
    parser.add_argument("--version", action="version", version=f"flockopt {__version__}")
    demo = parser.add_subparsers(required=True).add_parser(
        "demo", help="run built-in scenarios, and check each against an independent reference"
    )
    demo.add_argument(
        "families", nargs="*", metavar="family", help=f"{', '.join(_demo.FAMILIES)} (default: all)"
    )
    demo.add_argument(
        "--output",
        type=Path,
        default=Path("flockopt-demo"),
        metavar="FOLDER",
        help="where to save the pictures (default: %(default)s)",
    )
    arguments = parser.parse_args(argv)
    for family in arguments.families:
        if family not in _demo.FAMILIES:
            demo.error(f"unknown family {family!r}; choose from {', '.join(_demo.FAMILIES)}")
    try:
        return 0 if _demo.run(arguments.families or _demo.FAMILIES, arguments.output) else 1
    except OSError as error:
        parser.exit(1, f"flockopt: {error}\n")


if __name__ == "__main__":
    sys.exit(main())
