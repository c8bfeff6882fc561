from importlib import import_module
from types import SimpleNamespace

import pytest

# Seconds that pass each time one of identify's modules looks at the clock: about the work between two looks.
TICKS = {"descent": 0.004, "closed_form": 0.03, "guide": 0.01, "stability": 0.02}


@pytest.fixture(scope="session", autouse=True)
def own_inductor_cache(tmp_path_factory):
    """Inductor's shared cache can hold code for another processor's vectors, which crashes or gives wrong numbers."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path_factory.mktemp("inductor")))
        yield


@pytest.fixture(scope="module")
def counted_time():
    """Make identify's clock count work, so that its results do not depend on the machine's speed or load."""
    now = [0.0]

    def clock(tick):
        def monotonic():
            now[0] += tick
            return now[0]

        return SimpleNamespace(monotonic=monotonic)

    with pytest.MonkeyPatch.context() as patch:
        for name in *TICKS, "record", "refinement", "search", "survey":
            patch.setattr(import_module(f"sigbilinear.identification.{name}"), "time", clock(TICKS.get(name, 0.0)))
        yield
