import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of the hundreds of processes compiles the package anew
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

_SLOWEST = (
    "test_docker",
    "test_checkpoints",
    "test_docs",
    "test_federation_hosts",
    "test_compare",
    "test_ray",
    "test_namespaces",
    "test_dual_proximal",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The slowest files first, so that no worker is left alone with one at the end. All system tests are slow."""
    items.sort(key=lambda item: _SLOWEST.index(item.path.stem) if item.path.stem in _SLOWEST else len(_SLOWEST))
    for item in items:
        if item.path.parent.name == "system":
            item.add_marker("slow")
