import pytest


@pytest.fixture(scope="session", autouse=True)
def own_inductor_cache(tmp_path_factory):
    """Inductor's shared cache can hold code for another processor's vectors, which crashes or gives wrong numbers."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path_factory.mktemp("inductor")))
        yield
