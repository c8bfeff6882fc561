"""The `sigbilinear` command. Each module here adds one command's arguments and runs it."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Mapping, Sequence

from sigbilinear.arguments.step_lengths import growing_steps
from sigbilinear.cli import demo, export, fit, gpu, inspect, reduce, simulate
from sigbilinear.cli.shared import discard_output, remark
from sigbilinear.cli.tables import FORMAT_OPTIONS
from sigbilinear.plain_text import printable

_FLAGS = {
    "with sampled=False": "with --continuous",
    "screen=False": "--no-screen",
    "closed_loop=True": "--closed-loop",
    "hold_inputs=True": "--hold-inputs",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="sigbilinear", description="Small bilinear models from input/output data.")
    parser.set_defaults(keywords={})
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (demo, inspect, fit, reduce, simulate, export, gpu):
        command.add_command(commands)
    return parser


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """A command's `sources` may also follow its flags, which argparse alone does not allow in a subcommand."""
    parser = _parser()
    args, rest = parser.parse_known_args(argv)
    if "sources" in args and not any(text.startswith("-") for text in rest):
        args.sources += rest
    elif rest:
        parser.error(f"unrecognized arguments: {printable(' '.join(rest))}")
    return args


def _with_flags(message: str, keywords: Mapping[str, str]) -> str:
    """The library names its options as keywords; here they are flags. `keywords` has one command's own patterns."""
    for pattern, flag in keywords.items():
        message = re.sub(rf"(?<![^ (]){pattern}", flag, message)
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
    args = _arguments(argv)

    def say(kind: str, message: object) -> None:
        remark(f"{kind}: {_with_flags(str(message), args.keywords)}")

    # A table's steps are differences of its times, so they cannot be time stamps by mistake.
    with warnings.catch_warnings(), growing_steps():
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            args.run(args)
        except BrokenPipeError:  # the reader, such as head, has all that it wants
            discard_output(sys.stdout)
        except (ValueError, OSError, ImportError) as error:
            say("error", error)
            return 1
        except KeyboardInterrupt:
            remark("interrupted")
            return 130
    return 0
