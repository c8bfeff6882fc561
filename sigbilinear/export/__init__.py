"""A bilinear or feedback system in a form that runs without Python, for steps of one length."""

from sigbilinear.export.c.writing import export_c
from sigbilinear.export.onnx_graph import export_onnx

__all__ = ["export_c", "export_onnx"]
