import pytest

from tv_param.data import cartoons, load_images


@pytest.fixture(scope="session")
def drawings():
    return load_images(cartoons("test"))
