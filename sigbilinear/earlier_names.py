"""The names under which modules were released. Pickles and checkpoints hold them, so they stay importable."""

import sys

MOVED = {
    "layers.disturbance": "estimation.disturbance",
    "layers.filtering": "estimation.filtering",
    "layers.memory": "signatures.memory",
    "layers.report": "estimation.report",
    "plants._chain": "plants.chain",
    "plants._plant": "plants.plant",
    "runs": "arguments.runs",
    "training._data": "training.data",
    "training._optimiser": "training.optimiser",
    "training._regressor": "training.regressor",
    "training._scaling": "training.scaling",
    "words": "signatures.words",
}


def keep_earlier_names() -> None:
    """Give each of these modules that is loaded its earlier name as well.

    Call it at the end of the `__init__` that loads them, which Python runs before it looks for the earlier name.
    """
    for earlier, present in MOVED.items():
        if module := sys.modules.get(f"sigbilinear.{present}"):
            package, _, name = f"sigbilinear.{earlier}".rpartition(".")
            sys.modules[f"{package}.{name}"] = module
            setattr(sys.modules[package], name, module)
