"""Every call and mode of `sigbilinear.paths` against signatory, in values and gradients."""

import importlib
import os

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import randn

from sigbilinear import paths
from sigbilinear.paths import intervals

signatory = importlib.import_module("signatory") if os.environ.get("CI") else pytest.importorskip("signatory")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)
# Batches on both sides of a vector's width, and lengths on both sides of a stretch, in either layout of the lanes.
SHAPES = st.tuples(st.sampled_from([1, 2, 5, 17]), st.sampled_from([2, 3, 9, 10, 34, 66, 300]), st.integers(1, 5))
DEPTHS, FLAGS = st.integers(1, 4), st.booleans()
MODES = st.sampled_from(["words", "brackets", "expand"])
BASEPOINTS = st.sampled_from([False, True, "given"])
BACKENDS = st.sampled_from(["auto", "auto", "torch"])


def walk(shape, seed=0):
    return (randn(*shape, seed=seed) / shape[1] ** 0.5).cumsum(1).requires_grad_()


def basepoint_for(kind, path):
    return randn(len(path), path.shape[2], seed=1).requires_grad_() if kind == "given" else kind


def assert_same(call, *leaves, **ours):
    """`call(library, **options)` and its gradients in those of the leaves that are tensors."""
    leaves = [leaf for leaf in leaves if torch.is_tensor(leaf)]
    results = []
    for library, options in (paths, ours), (signatory, {}):
        value = call(library, **options)
        weights = randn(*value.shape, seed=2)
        results.append([value, *torch.autograd.grad(value, leaves, weights, materialize_grads=True)])
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-9)


@seeded
@given(SHAPES, DEPTHS, FLAGS, BASEPOINTS, FLAGS, FLAGS, FLAGS, BACKENDS)
def test_signature(shape, depth, stream, basepoint, inverse, has_initial, scalar_term, backend):
    path = walk(shape)
    basepoint, initial = basepoint_for(basepoint, path), None
    if has_initial:
        initial = signatory.signature(walk(shape, 3), depth, inverse=inverse, scalar_term=scalar_term)
        initial = initial.detach().requires_grad_()
    arguments = path, depth, stream, basepoint, inverse, initial, scalar_term
    assert_same(lambda library, **ours: library.signature(*arguments, **ours), *arguments, backend=backend)


@seeded
@given(SHAPES, DEPTHS, FLAGS, BASEPOINTS, FLAGS, MODES, BACKENDS)
def test_logsignature(shape, depth, stream, basepoint, inverse, mode, backend):
    path = walk(shape)
    arguments = path, depth, stream, basepoint_for(basepoint, path), inverse, mode
    assert_same(lambda library, **ours: library.logsignature(*arguments, **ours), *arguments, backend=backend)


@pytest.mark.parametrize("mode", ["words", "brackets", "expand"])
@pytest.mark.parametrize(("channels", "depth"), [(2, 9), (3, 6), (9, 3), (70, 2)])
@pytest.mark.parametrize("stream", [False, True])
def test_deep_and_wide_logsignatures(channels, depth, mode, stream):
    path = walk((2, 11, channels))
    assert_same(lambda library: library.logsignature(path, depth, stream, mode=mode), path)


@seeded
@given(SHAPES, DEPTHS, FLAGS, MODES, FLAGS, BACKENDS)
def test_signature_to_logsignature(shape, depth, stream, mode, scalar_term, backend):
    given = signatory.signature(walk(shape), depth, stream, scalar_term=scalar_term).detach().requires_grad_()
    arguments = given, shape[2], depth, stream, mode, scalar_term
    assert_same(lambda library, **ours: library.signature_to_logsignature(*arguments, **ours), given, backend=backend)


@seeded
@given(st.integers(1, 6), st.integers(1, 4), DEPTHS, FLAGS, FLAGS)
def test_combinations(count, channels, depth, inverse, scalar_term):
    pieces = [walk((3, 4, channels), seed) for seed in range(max(count, 2))]

    def signatures():
        return [signatory.signature(piece, depth, inverse=inverse, scalar_term=scalar_term) for piece in pieces]

    options = channels, depth, inverse, scalar_term
    assert_same(lambda library: library.multi_signature_combine(signatures()[:count], *options), *pieces)
    assert_same(lambda library: library.signature_combine(*signatures()[:2], *options), *pieces)
    assert_same(lambda library: library.extract_signature_term(signatures()[0], channels, depth, scalar_term), *pieces)


@pytest.mark.parametrize(("channels", "depth"), [(1, 1), (1, 4), (2, 8), (3, 5), (6, 3)])
def test_counts_and_words(channels, depth):
    for name in "signature_channels", "logsignature_channels", "all_words", "lyndon_words", "lyndon_brackets":
        assert getattr(paths, name)(channels, depth) == getattr(signatory, name)(channels, depth)
    assert paths.signature_channels(channels, depth, True) == signatory.signature_channels(channels, depth, True)


@seeded
@given(st.lists(st.integers(1, 12), min_size=1, max_size=4), BASEPOINTS, FLAGS, MODES, st.data())
def test_intervals_of_a_path_that_grows(lengths, basepoint, scalar_term, mode, data):
    parts = [walk((3, length + (i == 0), 2), i) for i, length in enumerate(lengths)]
    basepoint = basepoint_for(basepoint, parts[0])

    def grown(library):
        path = library.Path(parts[0], 3, basepoint, scalar_term=scalar_term)
        for part in parts[1:]:
            path.update(part)
        return path

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(intervals, "_PIECE", 3)
        ours, theirs = grown(paths), grown(signatory)
        for name in "shape", "signature_shape", "logsignature_shape", "depth", "remember_path":
            assert getattr(ours, name) == getattr(theirs, name)
        for name in "size", "channels", "signature_size", "signature_channels", "logsignature_size":
            assert getattr(ours, name)() == getattr(theirs, name)()
        torch.testing.assert_close(ours.path, theirs.path)
        start = data.draw(st.integers(0, ours.size(1) - 2))
        end = data.draw(st.integers(start + 2, ours.size(1) + 1))
        start = data.draw(st.sampled_from([start, start - ours.size(1)]))
        assert_same(lambda library: grown(library).signature(start, end), basepoint, *parts)
        assert_same(lambda library: grown(library).logsignature(start, end, mode), basepoint, *parts)
        for index in 1, slice(1, None), [2, 0], torch.tensor([True, False, True]):
            torch.testing.assert_close(ours[index].signature(start), theirs[index].signature(start))


@pytest.mark.parametrize(
    ("sizes", "options"),
    [((), {}), (3, {"include_original": False}), ((4, 2), {}), ((4, 2), {"include_time": False, "bias": False})],
    ids=str,
)
def test_a_network_takes_signatorys_weights(sizes, options):
    def network(library):
        augment = library.Augment(2, sizes, 3, **options)
        channels = augment(torch.zeros(1, 3, 2)).shape[-1]
        layers = library.Signature(2, stream=True), library.LogSignature(2, stream=True, inverse=True, mode="expand")
        size = library.signature_channels(channels, 2)
        last = library.SignatureToLogSignature(size, 2, stream=True)
        return torch.nn.Sequential(augment, *layers, last).double()

    networks, path = {library: network(library) for library in (paths, signatory)}, walk((2, 7, 2))
    networks[paths].load_state_dict(networks[signatory].state_dict())
    assert_same(lambda library: networks[library](path), path)
