"""Calls that tests send to the process in which Triton interprets its kernels."""

import importlib
from unittest.mock import patch

import torch

from sigbilinear.kernels import chunks
from sigbilinear.kernels.cuda import layouts, trust


def on_kernels(operator, arguments, incoming=None, launches=False, most_programs=64, **options):
    """An operator's results, and its gradients if there are `incoming` ones.

    With them come the kernels that were launched, or else the (course, run) pairs that the last pass repaired.
    A repair gives right results even if the chunks' kernels are wrong, so tests must know of it.
    """
    kernels = importlib.import_module(f"sigbilinear.kernels.cuda.{operator}")
    went_wrong, launch, repaired, launched = chunks.went_wrong, layouts.Tile.launch, [], []

    def noting_repairs(*given):
        wrong = went_wrong(*given)
        repaired[:] = map(tuple, wrong.nonzero().tolist())
        return wrong

    def noting_launches(tile, kernel, *given, **numbers):
        launched.append(kernel.__name__)
        launch(tile, kernel, *given, **numbers)

    with (
        patch.object(chunks, "went_wrong", noting_repairs),
        patch.object(layouts.Tile, "launch", noting_launches),
        patch("sigbilinear.kernels.cuda.bilinear._MOST_PROGRAMS", most_programs),
    ):
        results = kernels.forward(*arguments, **options)
        if incoming is not None:
            results += kernels.backward(*incoming, *arguments, **options)
    return results, launched if launches else repaired


def self_check_error(operator, dtype, order):
    return trust.checked_error(trust.Variant(operator, torch.device("cpu"), dtype, layouts.tile_for(order)))
