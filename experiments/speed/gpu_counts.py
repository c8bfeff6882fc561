"""What the Triton kernels compile to for an A100 (sm_80) and an H100 (sm_90). These are counts, not times.

No GPU is needed. The earlier commit that the layer is compared with is taken from git and counted in the same way.

Registers, spills and loops are read from each binary. To get the instructions that a step issues, the same launches run
in Triton's interpreter, which counts each loop's iterations, and the binary's line numbers tie the two together.
The chain of dependent steps, and the memory, follow from the launches that the library makes for a long run.
Torch's own operations around the kernels are counted for the memory only.

Exits with 1 if a target is missed. It takes about ten minutes.
"""

import argparse
import io
import subprocess
import sys
import tarfile
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from experiments.speed.without_gpu import Launch, compiling_for, counting_lines, fresh_process

ROOT = Path(__file__).resolve().parents[2]
CAPABILITIES = 80, 90
DIRECTIONS = "forwards", "backwards"
RUNS, STEPS, HIDDEN = 32, 3, 32
LONG_RUN, LONG_ORDER = 10**6, 26
FEWER_INSTRUCTIONS, LONGEST_CHAIN, UNSPILLED_ORDER = 8, 5000, 32


# Functions that run in a process of their own, with one commit's package first on the path.


class _Trusting(dict):
    """Stands in for the verdicts of the check on first use, which cannot pass when nothing is launched."""

    def __contains__(self, variant: object) -> bool:
        return True

    def __missing__(self, variant: object) -> bool:
        return True


class _Recorder(TorchDispatchMode):
    """Notes the library's last operator with its arguments, and the bytes of every array that is allocated."""

    def __init__(self) -> None:
        super().__init__()
        self.allocated: list[int] = []

    def __torch_dispatch__(self, function: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        if function.namespace == "sigbilinear":
            self.name, self.arguments = function.__name__.split(".")[0], args
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and function._schema.returns[0].alias_info is None:
            self.allocated.append(result.nbytes)
        return result


def _folder() -> str:
    import sigbilinear.kernels.cuda as cuda

    return str(Path(cuda.__file__).parent)


def _on_kernels(name: str, arguments: tuple, direction: str) -> Callable[[], object]:
    """An operator's call, or that of its gradients, as CUDA tensors would get it."""
    from sigbilinear.kernels.cuda import operators, trust

    trust._trusted = _Trusting()
    if direction == "forwards":
        return partial(getattr(operators, name), *arguments)
    incoming = [torch.ones_like(result) for result in getattr(torch.ops.sigbilinear, name)(*arguments)]
    flags = (True, True) if name == "rollout" else ()
    return partial(getattr(operators, f"{name}_backward"), *incoming, *arguments, *flags)


def layer_problem(**options: Any) -> tuple[str, tuple]:
    """What a new layer with the default blocks of eight states passes to its operator, for standard normal inputs."""
    import sigbilinear as sb

    torch.manual_seed(0)
    layer, x = sb.BilinearRNN(HIDDEN, HIDDEN, **options), torch.randn(STEPS, RUNS, HIDDEN)
    with _Recorder() as recorder:
        layer(x)
    return recorder.name, tuple(None if part is None else part.detach() for part in recorder.arguments)


def system_problem(order: int, runs: int = RUNS, length: int = STEPS, device: str = "cpu") -> tuple[str, tuple]:
    """A dense system with two inputs and one output. Its steps have a norm of about 0.1."""
    torch.manual_seed(0)
    with torch.device(device):
        u, dt, state = torch.randn(runs, length, 2), torch.full((runs, length), 0.05), torch.randn(runs, order)
        return "rollout", (u, dt, state, torch.randn(1, order), torch.randn(3, order, order) / order, False)


def lines_run(problem: Callable[[], tuple[str, tuple]], direction: str) -> tuple[Counter, Counter]:
    call = _on_kernels(*problem(), direction)
    with counting_lines(_folder()) as counts:
        call()
    return counts


def issued(problem: Callable[[], tuple[str, tuple]], direction: str, capability: int, counts: tuple) -> float:
    """The warp instructions for each step of one run, or of one block."""
    from experiments.speed.machine_code import disassembled

    name, arguments = problem()
    with compiling_for(capability) as launches:
        _on_kernels(name, arguments, direction)()
    binaries = {launch.binary.hash: launch.binary for launch in launches}
    return sum(disassembled(binary, _folder()).issued(*counts) for binary in binaries.values()) / arguments[1].numel()


def dependent_steps(launches: list[Launch]) -> int:
    """The steps of each launch's longest program, summed. The repair of a run that went wrong is left out."""
    total, scanned = 0, False
    for binary, grid, given in launches:
        if binary.name == "scan_kernel":
            total, scanned = total + given["chunks"] - 1, True
        elif binary.name.endswith("gradient_kernel"):
            items = given.get("items") or given["runs"] * given["length"]
            total += -(-items // (grid[0] * given["RUNS"]))
        elif not (scanned and grid[1] == 1):
            total += given.get("chunk_length", given["length"])
    return total


def long_run(direction: str) -> tuple[int, list[int]]:
    """The chain of dependent steps, and the bytes of each array."""
    call = _on_kernels(*system_problem(LONG_ORDER, 1, LONG_RUN, "meta"), direction)
    # Tensors on the meta device take no memory, but torch knows no autocast for them.
    with compiling_for(CAPABILITIES[0]) as launches, _Recorder() as recorder, patch("torch.autocast"):
        call()
    return dependent_steps(launches), recorder.allocated


def resources(capability: int) -> dict[tuple[str, int], tuple[int, int, int]]:
    """Registers, spilled bytes and instructions in loops, of each kernel and size in float32."""
    from experiments.speed.machine_code import disassembled, registers_and_spills
    from sigbilinear.kernels.cuda import trust

    with compiling_for(capability) as launches:
        for variant in trust.variants(torch.device("cpu"), torch.float32):
            trust.checked_error(variant)
    binaries = {(launch.binary.name, launch.arguments["SIZE"]): launch.binary for launch in launches}
    return {
        key: (*registers_and_spills(each), disassembled(each, _folder()).in_loops) for key, each in binaries.items()
    }


# The report.


class Commit:
    """The package in a folder, with one process that compiles its kernels and one that interprets them."""

    def __init__(self, folder: Path | str) -> None:
        self.compiler, self.interpreter = (fresh_process(flag, str(folder)) for flag in (False, True))

    def issued(self, problem: Callable[[], tuple[str, tuple]]) -> dict[tuple[str, int], float]:
        result = {}
        for direction in DIRECTIONS:
            counts = self.interpreter.submit(lines_run, problem, direction).result()
            for capability in CAPABILITIES:
                job = self.compiler.submit(issued, problem, direction, capability, counts)
                result[direction, capability] = job.result()
        return result


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_head(title: str, *cells: object) -> None:
    print(f"\n{title}\n")
    print_row(*cells)
    print("|---" * len(cells) + "|")


def report_resources(current: Commit) -> int:
    """Gives the most bytes that any kernel spills up to the order that must not."""
    tables = [current.compiler.submit(resources, capability).result() for capability in CAPABILITIES]
    rows = defaultdict(list)
    for name, size in tables[0]:
        rows[name].append(size)
    sizes = sorted({size for _, size in tables[0]})
    print_head("Registers / spilled bytes / instructions in loops, in float32", "Kernel", "For", *sizes)
    for name, own_sizes in rows.items():
        for capability, table in zip(CAPABILITIES, tables, strict=True):
            cells = [" / ".join(map(str, table[name, size])) if size in own_sizes else "" for size in sizes]
            print_row(name.removesuffix("_kernel"), f"sm_{capability}", *cells)
    return max(found[1] for table in tables for (_, size), found in table.items() if size <= UNSPILLED_ORDER)


def report_issued(current: Commit, earlier: Commit) -> float:
    """Gives the least ratio of the earlier layer's instructions to those of either form of the current one."""
    columns = [(direction, capability) for direction in DIRECTIONS for capability in CAPABILITIES]
    title = "Warp instructions for each step of a block or run: the earlier commit's → the current"
    print_head(title, "Module", *(f"{direction}, sm_{capability}" for direction, capability in columns))

    def compared(name: str, before: dict, now: dict) -> float:
        print_row(name, *(f"{before[key]:,.0f} → {now[key]:,.0f} ({before[key] / now[key]:.1f}×)" for key in columns))
        return min(before[key] / now[key] for key in columns)

    layer = earlier.issued(layer_problem)
    with_feedback = compared("layer", layer, current.issued(layer_problem))
    without = compared("layer, feedback=False", layer, current.issued(partial(layer_problem, feedback=False)))
    for order in 4, 8, 16, 26, 64:
        problem = partial(system_problem, order)
        compared(f"system of order {order}", earlier.issued(problem), current.issued(problem))
    return min(with_feedback, without)


def report_long_run(current: Commit, earlier: Commit) -> tuple[int, bool]:
    """Gives the longest chain, and whether no array holds more for each step than its state and its adjoint."""
    vectors = 4 * LONG_RUN * LONG_ORDER
    title = f"One run of {LONG_RUN:,} steps at order {LONG_ORDER}. A matrix for every step would take "
    title += f"{vectors * LONG_ORDER / 1e6:,.0f} MB"
    print_head(title, "Direction", "Dependent steps", "All arrays, MB", "The largest, MB")
    chains, largest = [], 0
    for direction in DIRECTIONS:
        (chain_before, before), (chain, now) = (
            c.compiler.submit(long_run, direction).result() for c in (earlier, current)
        )
        sizes = (f"{total(before) / 1e6:.0f} → {total(now) / 1e6:.0f}" for total in (sum, max))
        print_row(direction, f"{chain_before:,} → {chain:,}", *sizes)
        chains.append(chain)
        largest = max(largest, *now)
    return max(chains), largest <= 2 * vectors


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", default="cd082a8", metavar="COMMIT", help="default: %(default)s")
    commit = parser.parse_args().against
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit, "sigbilinear"], capture_output=True)
    if archive.returncode:
        sys.exit(f"Commit {commit} is not in this clone; fetch its history. git says: {archive.stderr.decode()}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.TarFile(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        current, earlier = Commit(ROOT), Commit(Path(folder).resolve())
        ratio = report_issued(current, earlier)
        chain, vectors_only = report_long_run(current, earlier)
        spilled = report_resources(current)
    targets = {
        f"the layer issues {ratio:.1f} times fewer instructions (≥ {FEWER_INSTRUCTIONS})": ratio >= FEWER_INSTRUCTIONS,
        f"a chain of {chain:,} steps (≤ {LONGEST_CHAIN:,})": chain <= LONGEST_CHAIN,
        "no matrix for every step": vectors_only,
        f"{spilled} bytes spilled up to order {UNSPILLED_ORDER} (none)": spilled == 0,
    }
    print("\n" + "; ".join(f"{'met' if met else 'MISSED'}: {target}" for target, met in targets.items()))
    return 0 if all(targets.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
