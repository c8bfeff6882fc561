"""The earlier names of modules, which pickles and checkpoints hold."""

import sys
from importlib import import_module


def keep_underscored_names(package: str, *modules: str) -> None:
    """Let `package._name` be the module `package.name`, for each of these names.

    Call it in the package's `__init__`, which Python runs before it looks for any module in the package.
    """
    for name in modules:
        module = sys.modules[f"{package}._{name}"] = import_module(f"{package}.{name}")
        setattr(sys.modules[package], f"_{name}", module)
