import gc
import os
import zlib

import llvmlite.binding
import pytest

# A cached graph would hide a change to an operator's gradient or shapes. Torch reads these when it is imported.
os.environ.update(TORCHINDUCTOR_FX_GRAPH_CACHE="0", TORCHINDUCTOR_AUTOGRAD_CACHE="0")


def pytest_collection_finish():
    """The compilers under test make many objects, and each collection would walk through all that was imported."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture(scope="session")
def compiled_code(request, tmp_path_factory):
    """A folder that outlasts the run. Each kind of processor has its own, as code for another's vectors can crash."""
    name = f"compiled-{zlib.crc32(llvmlite.binding.get_host_cpu_features().flatten().encode()):08x}"
    return request.config.cache.mkdir(name) if hasattr(request.config, "cache") else tmp_path_factory.mktemp(name)


@pytest.fixture(scope="session", autouse=True)
def own_inductor_cache(compiled_code):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHINDUCTOR_CACHE_DIR", str(compiled_code / "inductor"))
        yield
