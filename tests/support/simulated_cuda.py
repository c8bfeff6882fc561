"""A CUDA or Apple device simulated on the CPU, for code that branches on values and so cannot run on fake tensors."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

CUDA, MPS = torch.device("cuda", 0), torch.device("mps", 0)

_READS = {"item", "tolist", "nonzero", "cpu", "__bool__", "__float__", "__int__", "__index__"}
# These take tensors from both sides.
_TRANSFERS = {"to", "copy_", "__setitem__", "__set__", "_has_compatible_shallow_copy_type"}


def _memory(tensor):
    """The object that a tensor shares with its views and with parameters made from it."""
    return tensor if tensor.is_sparse else tensor.untyped_storage()


def _on_device(tensor):
    return getattr(_memory(tensor), "on_simulated_cuda", False)


def _is_device(value):
    return isinstance(value, str | torch.device) and str(value).startswith(("cuda", "mps"))


def _is_mask(value):
    return isinstance(value, Tensor) and value.dtype == torch.bool


class SimulatedCuda(TorchFunctionMode):
    """Tensors sent to "cuda" stay in host memory, but report that device and refuse to mix with host tensors.

    `reads` counts the calls that would make the host wait for the device. What happens inside an operator or a
    backward pass is not seen.
    """

    device = CUDA

    def __init__(self):
        super().__init__()
        self.reads, self.svd_drivers = 0, []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, leaves = function.__name__, tree_leaves((args, kwargs))
        if function == Tensor.device.__get__:
            return self.device if _on_device(args[0]) else function(*args)
        if function == Tensor.is_cpu.__get__:
            return not _on_device(args[0])
        if name in ("_parse_to", "device"):
            return function(*args, **kwargs or {})
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        there = any(map(_on_device, tensors))
        if there:
            self._check(name, args, tensors)

        named = [
            leaf for leaf in leaves if _is_device(leaf) or (isinstance(leaf, str | torch.device) and str(leaf) == "cpu")
        ]
        if named:
            there = _is_device(named[0])
        elif name in ("to", "cpu"):
            there = name == "to" and _on_device(tensors[-1])
        elif name in _TRANSFERS:
            return function(*args, **kwargs or {})
        if named:
            args, kwargs = tree_map(lambda leaf: "cpu" if _is_device(leaf) else leaf, (args, kwargs))
        if there and name == "linalg_svd":  # the host's has no drivers
            self.svd_drivers.append(kwargs.pop("driver", None))
        result = function(*args, **kwargs or {})
        if name in ("to", "cpu") and there != _on_device(args[0]):
            self.reads += name == "to" and not there
            result = result.clone()
        for tensor in tree_leaves(result):
            if there and isinstance(tensor, Tensor):
                _memory(tensor).on_simulated_cuda = True
        return result

    def _check(self, name, args, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError("A CUDA tensor cannot be converted to NumPy.")
        indexed = name in ("__getitem__", "__setitem__")
        self.reads += name in _READS or (indexed and any(map(_is_mask, tree_leaves(args[1]))))
        # CUDA takes host tensors as scalars and as indices.
        allowed = _on_device(args[0]) if name == "__getitem__" else name in _TRANSFERS
        if not allowed and any(tensor.ndim and not _on_device(tensor) for tensor in tensors):
            raise RuntimeError(f"{name} got tensors on two devices, cuda:0 and cpu.")


class SimulatedMps(SimulatedCuda):
    """As Apple's GPUs, it has no float64 and no matrix exponential, and takes no transfer that converts float64."""

    device = MPS

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = super().__torch_function__(function, types, args, kwargs)
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, Tensor)]
        if any(map(_on_device, tensors)) and function.__name__ not in ("__set__", "_has_compatible_shallow_copy_type"):
            if any(tensor.dtype == torch.float64 for tensor in tensors):
                raise TypeError(f"{function.__name__}: the MPS framework doesn't support float64.")
            if "matrix_exp" in function.__name__:
                raise NotImplementedError("matrix_exp is not implemented for the MPS device.")
        return result
