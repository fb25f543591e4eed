"""Arguments and exit status of the `spatialjax` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from spatialjax import InputError, __version__
from spatialjax.cli.demo import demo


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 for an uncertified fit and 2 for bad input."""
    parser = argparse.ArgumentParser(
        prog="spatialjax", description="Time-varying spatial dependence in panels."
    )
    parser.add_argument("--version", action="version", version=f"spatialjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    about = "estimate time-varying spatial dependence in the income growth of 48 US states"
    command = commands.add_parser("demo", help=about, description=about.capitalize() + ".")
    command.add_argument(
        "--output",
        type=Path,
        default=Path("spatialjax-demo.png"),
        help="the plot of rho, as PNG, PDF or SVG (default: %(default)s)",
    )
    options = parser.parse_args(argv)
    try:
        return demo(options.output)
    except (InputError, OSError) as error:
        print(f"spatialjax: {error}", file=sys.stderr)
        return 2
