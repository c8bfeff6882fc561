"""Model files: safetensors, with the format version, a JSON description of the model and checksums as metadata."""

from sigbilinear.storage.models import load, save

__all__ = ["load", "save"]
