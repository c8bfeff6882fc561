"""The `sigbilinear` command. Each module here adds one command's arguments and runs it."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence

from sigbilinear.cli import demo, export, fit, inspect, simulate
from sigbilinear.cli.tables import FORMAT_OPTIONS

_FLAGS = {
    "with sampled=False": "with --continuous",
    "screen=False": "--no-screen",
    "closed_loop=True": "--closed-loop",
    "hold_inputs=True": "--hold-inputs",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="sigbilinear", description="Small bilinear models from input/output data.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (demo, inspect, fit, simulate, export):
        command.add_command(commands)
    return parser


def _with_flags(message: str) -> str:
    """The library names its options as keywords; here they are flags."""
    for words, flag in _FLAGS.items():
        message = message.replace(words, flag)
    for name in (*FORMAT_OPTIONS, "time", "dt"):
        flag = f"--{name.replace('_', '-')}"
        message = re.sub(rf"(?<![^ (]){name}=(?=[\s,;.)]|$)", flag, message)
        message = re.sub(rf"(?<![^ (]){name}=", flag + " ", message)
    return message


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a column's name may not exist in the console's code page
    args = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {_with_flags(str(message))}", file=sys.stderr)
        try:
            args.run(args)
        except BrokenPipeError:  # the reader, such as head, has all that it wants
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, OSError, ImportError) as error:
            print(f"error: {_with_flags(str(error))}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return 130
    return 0
