import os
import signal
from contextlib import contextmanager
from unittest import mock

import pytest
import torch


def pytest_configure(config):
    if config.option.markexpr == "gpu":  # The doctests would import every module.
        config.option.doctestmodules = False


def pytest_ignore_collect(collection_path, config):
    """``-m gpu`` opens only the files that have such tests. The others need more packages."""
    if config.option.markexpr != "gpu" or collection_path.suffix != ".py":
        return None
    return "mark.gpu" not in collection_path.read_text(encoding="utf-8") or None


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.fixture
def set_threads():
    """``torch.set_num_threads``, undone after the test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def full_disk():
    """Within ``with full_disk(size)``, the kernel lets no file grow beyond that."""
    resource = pytest.importorskip("resource", reason="Windows cannot limit the size of files")

    @contextmanager
    def limit(size):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limit


@pytest.fixture(autouse=True)
def _keep_environment():
    """Libraries leave variables behind: Dask's workers set one that changes glibc's allocator."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture(autouse=True, scope="session")
def _hear_interrupts():
    """A process that was started in the background inherits an ignored Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
