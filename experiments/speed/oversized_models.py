"""Time and memory of refusing model files that claim more than they hold, each in a fresh process."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import sigbilinear as sb
from experiments.memory import peak_memory
from experiments.timing import in_fresh_process, timed
from tests.support import false_models


def outcome(path: Path) -> str:
    try:
        sb.load(path)
    except ValueError:
        return "refused"
    return "opened"


def measure(path: Path) -> str:
    before = peak_memory()
    result, seconds = timed(outcome, path)
    return f"{result:>8}{seconds:>9.3f}{(peak_memory() - before) / 1e6:>7.0f}"


def cases(path: Path) -> Iterator[str]:
    """Each case's name, once its file is written."""
    for claim in false_models.CLAIMS:
        false_models.write(claim, path, with_checksums=True)
        yield claim
    sb.save(false_models.system(), path)
    os.truncate(path, 5 * 10**9)
    yield "5 GB of trailing data"
    sb.save(false_models.signature(), path)
    false_models.rewrite(path, false_models.options(inputs=3, depth=10), with_checksums=True)
    yield "a signature of 1,398,101 fading features"


def main() -> None:
    print(f"{'claim':<42}{'bytes':>14}{'':>8}{'seconds':>9}{'MB':>7}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.safetensors")
        for name in cases(path):
            print(f"{name:<42}{path.stat().st_size:>14,}{in_fresh_process(measure, path)}", flush=True)


if __name__ == "__main__":
    main()
