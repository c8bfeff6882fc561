"""Small, fast bilinear state-space models learnt from input/output data.

The method is that of Redmann and Werner, arXiv:2511.04303.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sigbilinear.arguments.step_lengths import growing_steps
from sigbilinear.earlier_names import keep_earlier_names
from sigbilinear.export import export_c, export_onnx, standalone
from sigbilinear.layers.feedback import FeedbackSystem
from sigbilinear.layers.model import SignatureModel
from sigbilinear.layers.rnn import BilinearRNN
from sigbilinear.layers.signature import Signature
from sigbilinear.layers.sparse import SparseSystem
from sigbilinear.layers.system import BilinearSystem
from sigbilinear.reduction import balance, error_bound, expected_error, gramians, reduce
from sigbilinear.signatures.words import feature_count
from sigbilinear.storage import load, save

if TYPE_CHECKING:
    from sigbilinear.identification import fit_signature, identify, refine

__all__ = [
    "BilinearRNN",
    "BilinearSystem",
    "FeedbackSystem",
    "Signature",
    "SignatureModel",
    "SparseSystem",
    "balance",
    "error_bound",
    "expected_error",
    "export_c",
    "export_onnx",
    "feature_count",
    "fit_signature",
    "gramians",
    "growing_steps",
    "identify",
    "load",
    "reduce",
    "refine",
    "save",
    "standalone",
]

keep_earlier_names()


def __getattr__(name: str) -> Any:
    """What a prediction does not need is loaded on use."""
    if name in ("fit_signature", "identify", "refine"):
        return getattr(import_module("sigbilinear.identification"), name)
    if name in ("paths", "plants", "plots", "recordings", "training"):
        return import_module(f"sigbilinear.{name}")
    raise AttributeError(f"module 'sigbilinear' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
