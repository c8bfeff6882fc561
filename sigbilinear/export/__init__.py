"""Systems in forms that run without Python, and programs that run without this library."""

from sigbilinear.export.c.writing import export_c
from sigbilinear.export.onnx_graph import export_onnx
from sigbilinear.export.programs import standalone

__all__ = ["export_c", "export_onnx", "standalone"]
