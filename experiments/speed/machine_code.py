"""What a compiled Triton kernel consists of, from the tools that Triton ships."""

import re
import subprocess
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import triton

from experiments.speed.without_gpu import Place, statement


@dataclass(frozen=True)
class Loop:
    """The instructions from a branch's target to that branch, and the place of the loop in the source."""

    span: range
    place: Place


@dataclass(frozen=True)
class MachineCode:
    """One kernel's binary.

    Attributes:
        instructions: up to the last exit. What follows are rare paths, such as a division of huge integers.
        places: where in the source each instruction comes from; empty if from nowhere.
    """

    warps: int
    instructions: list[str]
    places: list[Place]
    loops: list[Loop]

    def innermost_loop(self, index: int) -> Loop | None:
        return min((loop for loop in self.loops if index in loop.span), key=lambda loop: len(loop.span), default=None)

    @property
    def in_loops(self) -> int:
        return len({index for loop in self.loops for index in loop.span})

    def issued(self, reached: Counter[Place], iterations: Counter[Place]) -> int:
        """The warp instructions that the loops issue, given how often the source's lines ran.

        An instruction is issued once in each iteration of its loop, unless its line ran less often, as in a branch.
        The compiler unrolls some loops, and adds a plain copy for the remainder. Only that copy is counted.
        """
        total = 0
        for index, place in enumerate(self.places):
            loop = self.innermost_loop(index)
            if loop is None or any(
                other.place == loop.place and len(other.span) < len(loop.span) for other in self.loops
            ):
                continue
            total += min(iterations[loop.place], reached[place]) if place else iterations[loop.place]
        return total * self.warps


def disassembled(binary: Any, folder: str) -> MachineCode:
    """Only calls within the folder count towards a place, not those within Triton's own library.

    A binary's line numbers do not say from where a function was called, but the comments in its PTX do. So the PTX is
    assembled again with a line number of its own for each place, which must give the same instructions.
    """
    ptx, places = _with_a_line_for_each_place(binary.asm["ptx"], folder)
    tools = triton.knobs.nvidia
    with tempfile.TemporaryDirectory() as temporary:
        original, source, numbered = (Path(temporary) / name for name in ("original.cubin", "a.ptx", "a.cubin"))
        original.write_bytes(binary.asm["cubin"])
        source.write_text(ptx, encoding="utf-8")
        target = re.findall(r"\.target (\w+)", ptx)[0]
        _output(tools.ptxas.path, "-lineinfo", "--regAllocOptLevel=2", f"--gpu-name={target}", source, "-o", numbered)
        listings = [_output(tools.nvdisasm.path, "-c", "--print-line-info", path) for path in (numbered, original)]
    instructions, lines, labels = _parsed(listings[0])
    if instructions != _parsed(listings[1])[0]:
        raise RuntimeError(f"{binary.name} was assembled differently than by Triton, whose options may have changed.")

    last_exit = max(index for index, text in enumerate(instructions) if "EXIT" in text)
    end = 1 + next(i for i in range(last_exit, len(instructions)) if instructions[i].startswith(("EXIT", "BRA")))
    loops = []
    for index, text in enumerate(instructions[:end]):
        branch = re.search(r"\bBRA\b.*\((\.L_x_\d+)\)", text)
        if branch and labels[branch[1]] < index:
            loops.append(Loop(range(labels[branch[1]], index + 1), places[lines[index]]))
    return MachineCode(binary.metadata.num_warps, instructions[:end], [places[line] for line in lines[:end]], loops)


def registers_and_spills(binary: Any) -> tuple[int, int]:
    """For each thread. The spills are the bytes of its stack, which holds nothing but what the registers could not."""
    with tempfile.TemporaryDirectory() as temporary:
        path = Path(temporary) / "kernel.cubin"
        path.write_bytes(binary.asm["cubin"])
        usage = _output(triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path)
    registers, spilled = re.findall(r"REG:(\d+) STACK:(\d+)", usage)[0]
    return int(registers), int(spilled)


def _output(*command: Any) -> str:
    return subprocess.run(command, check=True, capture_output=True, encoding="utf-8", errors="replace").stdout


def _with_a_line_for_each_place(ptx: str, folder: str) -> tuple[str, list[Place]]:
    paths = {Path(path).name: path for path in re.findall(r'\.file\s+\d+ "(.*?)"', ptx) if path.startswith(folder)}
    places: list[Place] = [()]

    def numbered(directive: re.Match) -> str:
        calls = [(name, int(line)) for name, line in re.findall(r"(\w+\.py):(\d+)", directive[0]) if name in paths]
        known = all(line for _, line in calls)
        places.append(tuple(statement(paths[name], line) for name, line in reversed(calls)) if known else ())
        return f".loc 1 {len(places) - 1} 0"

    return re.sub(r"\.loc\s.*", numbered, ptx), places


def _parsed(listing: str) -> tuple[list[str], list[int], dict[str, int]]:
    """The instructions, their line numbers, and the index of each label."""
    instructions, lines, labels, line = [], [], {}, 0
    for text in listing.splitlines():
        if found := re.match(r"(\.L_x_\d+):", text):
            labels[found[1]] = len(instructions)
        elif found := re.search(r'//## File ".*?", line (\d+)', text):
            line = int(found[1])
        elif found := re.match(r"\s+/\*[0-9a-f]+\*/\s+(.*?)\s*;", text):
            instructions.append(found[1])
            lines.append(line)
    return instructions, lines, labels
