import logging
from functools import partial

import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import settings

from benchmarks.cases import Case
from dgmm_dask import compiled

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def two_workers():
    """A client of two worker processes. It is not the default, so other tests keep to threads."""
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster:
        client = Client(cluster, set_as_default=False)
        yield client
        client.close()


@pytest.fixture(scope="session")
def small():
    """Truth, 6,000 rows and their labels: two noisy components of ranks 1 and 2 in 6 dimensions."""
    truth, rows, labels = Case(6, (0.4, 0.6), (1, 2), 2).draw(6000, seed=0, noise=0.5)
    rows.flags.writeable = False
    return truth, rows, labels


@pytest.fixture(scope="session")
def assert_same_model():
    def check(a, b, tolerance):
        scale = np.sqrt(a.eigenvalues.max(initial=0) + a.noise.max())
        np.testing.assert_allclose(a.weights, b.weights, atol=tolerance, rtol=0)
        np.testing.assert_allclose(a.means, b.means, atol=tolerance * scale, rtol=0)
        np.testing.assert_allclose(
            a.covariances(), b.covariances(), atol=tolerance * scale**2, rtol=0
        )

    return check


@pytest.fixture(params=[512, 256, 128, None], ids=lambda width: f"vectors of {width}")
def lanes(request, monkeypatch):
    """The kernel at each width of vector that this processor has, and then NumPy in its place."""
    assert compiled.is_built(), "install a C compiler, and then the package"
    library = partial(compiled.library, widest=request.param) if request.param else lambda _: None
    monkeypatch.setattr(compiled, "library", library)


@pytest.fixture
def recalled(caplog):
    """Gives the numbers of the passes that have come from a checkpoint."""
    caplog.set_level(logging.INFO, "dgmm_dask")
    return lambda: [r.args[0] for r in caplog.records if "from the checkpoint" in r.msg]
