"""`sigbilinear gpu`: check every GPU kernel against the CPU, and time the modules beside cuDNN's GRU and LSTM."""

import argparse

from sigbilinear.cli.shared import Commands


def add_command(commands: Commands) -> None:
    parser = commands.add_parser("gpu", help="check the GPU kernels against the CPU, and time them beside cuDNN")
    parser.add_argument("--device", type=int, default=0, metavar="N", help="the CUDA device (default: %(default)s)")
    parser.add_argument("--repeats", type=int, default=5, help="of each timing (default: %(default)s)")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    import torch

    from sigbilinear.cli import gpu_report

    if args.repeats < 1:
        raise ValueError(f"--repeats must be at least 1; got {args.repeats}.")
    if not torch.cuda.is_available():
        cause = "finds no CUDA device" if torch.backends.cuda.is_built() else "was built without CUDA"
        raise ValueError(f"There is no GPU to check: torch {torch.__version__} {cause}.")
    if not 0 <= args.device < torch.cuda.device_count():
        raise ValueError(f"--device must be from 0 to {torch.cuda.device_count() - 1}; got {args.device}.")
    device = torch.device("cuda", args.device)
    gpu_report.print_machine(device)
    failures = gpu_report.print_checks(device) + gpu_report.print_times(device, args.repeats)
    if failures:
        raise ValueError(f"{failures} of the checks failed. Please paste the report above into an issue.")
    print("\nAll checks passed.")
