import os
from pathlib import Path

import pytest
from hypothesis import settings

from processes import Cluster

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def city_types():
    path = os.environ.get("DASLICE_CITY_TYPES")
    if not path:
        pytest.skip("set DASLICE_CITY_TYPES to the path of City_Types.csv")
    return Path(path).absolute()


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """A separately started scheduler with two workers."""
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        running.add_worker()
        running.add_worker()
        yield running


@pytest.fixture(scope="session")
def client(cluster):
    from distributed import Client

    with Client(cluster.address, set_as_default=False) as connected:
        connected.wait_for_workers(2, timeout=120)
        yield connected
