import pytest

import dgmm_dask
from tests.mixed_tables import customers


@pytest.fixture(scope="session")
def table():
    return customers(3000)[0]


@pytest.fixture(scope="session")
def segments():
    return customers(3000)[1]


@pytest.fixture(scope="session")
def fitted(table):
    return dgmm_dask.fit(dgmm_dask.open_samples(table, kinds="auto"), 3)
