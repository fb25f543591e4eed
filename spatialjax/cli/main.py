"""Arguments and exit status of the `spatialjax` command."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spatialjax import InputError, __version__
from spatialjax.cli import check_device, fit, replicate, terminal
from spatialjax.cli.demo import demo
from spatialjax.core.errors import suggestion


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="spatialjax", description="Time-varying spatial dependence in panels."
    )
    parser.add_argument("--version", action="version", version=f"spatialjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, about: str, run: Any) -> argparse.ArgumentParser:
        found = commands.add_parser(name, help=about, description=f"{about[0].upper()}{about[1:]}.")
        found.set_defaults(run=run)
        return found

    about = "estimate time-varying spatial dependence in the income growth of 48 US states"
    command("demo", about, lambda options: demo(options.output)).add_argument(
        "--output",
        type=Path,
        default=Path("spatialjax-demo.png"),
        help="the plot of rho, as PNG, PDF or SVG (default: %(default)s)",
    )
    fit.add_arguments(command("fit", fit.ABOUT, fit.run))
    replicate.add_arguments(command("replicate", replicate.ABOUT, replicate.run))
    command("check-device", check_device.ABOUT, check_device.run).add_argument(
        "--replications", type=int, default=256, metavar="N", help="for each family (default: %(default)s)"
    )
    for found in commands.choices.values():
        found.set_defaults(flags=re.findall(r"--[\w-]+", found.format_usage()))
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    terminal.say(f"spatialjax: warning: {message}")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 if a fit did not converge, 2 for bad input and 130 when interrupted."""
    parser = _parser()
    options, unknown = parser.parse_known_args(argv)
    if unknown:
        parser.error(
            f"unknown argument {unknown[0]}.{suggestion(unknown[0].partition('=')[0], options.flags, 0.75)}"
        )
    terminal.keep_compiled_code()
    # Plots go to files, and a label that the terminal cannot show must not end the run.
    os.environ.setdefault("MPLBACKEND", "Agg")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return options.run(options)
    except (InputError, OSError, ImportError, MemoryError) as error:
        terminal.say(f"spatialjax: {error}")
        return 2
    except KeyboardInterrupt:
        message = "spatialjax: interrupted."
        if options.command == "replicate":
            message += " The same command resumes from the finished batches."
        terminal.say(message)
        if argv is None:
            # Python would wait for compiled code that is still running, and all files are complete.
            sys.stdout.flush()
            os._exit(130)
        return 130
