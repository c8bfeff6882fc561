import math
import pickle

import numpy as np
import pytest
import torch

from sigbilinear.training import RunsDataModule


def numbered(*lengths):
    """Recordings in which u and y are 1000 · run + step, so that a value says where it came from."""
    return [(1000.0 * run + torch.arange(length)).unsqueeze(-1) for run, length in enumerate(lengths)]


def scored(loader):
    return [int(value) for _, y, _ in loader for value in y[~y.isnan()]]


def test_unequal_runs_are_padded_with_steps_of_length_zero():
    u = [x.numpy().astype(np.float64) for x in numbered(3, 1)]
    data = RunsDataModule(u, u, 0.5, validation=(u, u, [0.1, np.array([0.2])]))
    ((inputs, y, dt),) = data.val_dataloader()
    assert dt.tolist() == [[0.1, 0.1, 0.1], [0.2, 0, 0]]
    assert inputs[..., 0].tolist() == [[0, 1, 2], [1000, 0, 0]]
    assert y[..., 0].isnan().tolist() == [[False] * 3, [False, True, True]]


def test_many_runs_are_held_out_whole_and_each_pass_has_a_new_order():
    u, before = numbered(*[2] * 20), torch.get_rng_state()
    data = RunsDataModule(u, u, 0.1, validation=0.25, batch_size=4)
    loader = data.train_dataloader()
    first, second, held = scored(loader), scored(loader), scored(data.val_dataloader())
    assert len({value // 1000 for value in held}) == 5
    assert sorted(first + held) == torch.cat(u).flatten().tolist()
    assert first != second and sorted(first) == sorted(second)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("window", [None, 25, 500])
def test_a_long_recording_is_scored_once_after_the_warm_up_and_validated_on_its_end(window):
    (u,) = numbered(110)
    data = RunsDataModule(u, u, 0.1, validation=0.2, window=window, warmup=10, batch_size=2)
    assert sorted(scored(data.train_dataloader())) == list(range(10, 90))
    assert scored(data.val_dataloader()) == list(range(90, 110))
    for inputs, y, dt in [*data.train_dataloader(), *data.val_dataloader()]:
        assert y[:, :10].isnan().all()
        assert (inputs.diff(dim=1) == 1).all() and (dt > 0).all() and inputs.shape[1] <= (window or math.inf)
    assert not u.isnan().any()


U = torch.ones(4, 10, 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u": U.index_fill(1, torch.tensor(3), math.nan)}, r"u\[0, 3, 0\] is nan"),
        ({"y": U[:, :5]}, "same runs and steps"),
        ({"u": U[:0], "y": U[:0]}, "no run"),
        ({"y": U * math.nan}, "training data has nothing to score"),
        ({"warmup": 10}, "nothing to score.*warmup=10"),
        ({"window": 5, "warmup": 5}, "must exceed warmup=5; got 5"),
        ({"validation": 1}, "fraction below 1.*got 1"),
        ({"validation": (U, U)}, "got 2 items"),
        ({"validation": (U, U, -1)}, "In validation, dt must be"),
        ({"validation": (U, U * math.nan, 0.1)}, "validation data has nothing to score"),
        ({"batch_size": 0}, "batch_size must be at least 1"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        RunsDataModule(**{"u": U, "y": U, "dt": 0.1, **changes})


def test_pickles_open_with_the_spans_and_their_dtype_together_or_apart():
    data = RunsDataModule(torch.randn(20, 9, 2).double(), torch.randn(20, 9, 1), 0.1)
    expected = list(data.train_dataloader())
    torch.testing.assert_close(list(pickle.loads(pickle.dumps(data)).train_dataloader()), expected)
    vars(data).update(_training=data._training.spans, _validation=data._validation.spans, _dtype=torch.float64)
    torch.testing.assert_close(list(pickle.loads(pickle.dumps(data)).train_dataloader()), expected)
