"""`sigbilinear demo`: the paper's problem from end to end."""

import argparse
from pathlib import Path

from sigbilinear.cli.shared import Commands


def add_command(commands: Commands) -> None:
    parser = commands.add_parser("demo", help="simulate, fit, reduce and predict on the paper's problem")
    parser.add_argument("--out", type=Path, default=Path("sigbilinear-demo"), metavar="FOLDER", help="for the figures")
    parser.add_argument("--runs", type=int, default=1000, help="training runs (default: %(default)s)")
    parser.add_argument("--size", type=int, default=1000, help="the plant's states (default: %(default)s)")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from sigbilinear.demo import run_demo

    run_demo(args.out, args.runs, args.size)
