"""`find_clusters` against peers. Some need: pip install genieclust fast_hdbscan pynndescent."""

import gzip
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import repeat
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import zarr
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from sklearn.cluster import HDBSCAN
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from benchmarks.odd_rows import halves, suite
from benchmarks.tools import (
    Run,
    cluster,
    noting_warnings,
    peak_megabytes,
    side_by_side,
    table,
    timed,
)
from dgmm_dask import find_clusters, fit


def rings(n: int, seed: int = 0, centre: int = 600) -> tuple[np.ndarray, np.ndarray]:
    """Two concentric rings, and last a small group at their centre."""
    rng = np.random.default_rng(seed)
    labels = np.append(rng.integers(2, size=n - centre), [2] * centre)
    angles = rng.uniform(0, 2 * np.pi, n)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    return np.array([10, 5, 0])[labels, None] * circle + 0.3 * rng.normal(size=(n, 2)), labels


def _genie(rows: np.ndarray, k: int) -> np.ndarray:
    from genieclust import Genie

    return Genie(k).fit_predict(rows)


def _plscan(rows: np.ndarray) -> np.ndarray:
    """Its noise goes to the nearest cluster."""
    from fast_hdbscan import PLSCAN

    labels = PLSCAN().fit_predict(rows)
    return (
        labels[labels >= 0][KDTree(rows[labels >= 0]).query(rows)[1]]
        if labels.max() >= 0
        else labels
    )


def _hdbscan(rows: np.ndarray) -> np.ndarray:
    return HDBSCAN(max(len(rows) // 200, 10)).fit_predict(rows)


def _gaussians(rows: np.ndarray, k: int) -> np.ndarray:
    return GaussianMixture(k, random_state=0).fit_predict(rows)


def _ours(rows: np.ndarray, counts: list[int], seed: int) -> list[np.ndarray]:
    """Labels with nothing given, and then for each of the `counts`.

    A number that is given only cuts the same tree, if that has enough components.
    """
    found = find_clusters(rows, seed=seed)
    most = len(found.component_labels)
    cuts = (found.cut(k) if k <= most else find_clusters(rows, k, seed=seed) for k in counts)
    return [each.predict(rows) for each in (found, *cuts)]


def _best_index(references: np.ndarray, labellings: Iterable[np.ndarray]) -> float:
    pairs = zip(references, labellings, strict=False)
    return max(adjusted_rand_score(a[a > 0], b[a > 0]) for a, b in pairs)


def shapes(run: Run) -> None:
    """The mean adjusted Rand index on the sets in CLUSTERING_SUITE, off their noise.

    Each set counts with the reference labels that suit a tool best. We have three seeds.
    """
    files = [dict(np.load(path)) for path in suite("CLUSTERING_SUITE")[: run.size(None, 1)]]

    def ours(own: dict[str, np.ndarray], seed: int) -> list[float]:
        references = own["references"]
        free, *given = _ours(own["rows"], references.max(axis=1).tolist(), seed)
        return [_best_index(references, given), _best_index(references, repeat(free))]

    def peer(labeller: Callable[..., np.ndarray], given: bool) -> list[str]:
        def index(own: dict[str, np.ndarray]) -> list[float]:
            rows, references = own["rows"], own["references"]
            if given:
                return [_best_index(references, (labeller(rows, int(a.max())) for a in references))]
            return [_best_index(references, repeat(labeller(rows)))]

        (figure,) = halves(side_by_side(index, files))
        return [figure, ""] if given else ["", figure]

    def lines() -> Iterator[list[str]]:
        seeds = range(run.size(3, 1))
        found = [side_by_side(partial(ours, seed=seed), files) for seed in seeds]
        yield ["dgmm-dask", *halves(np.mean(found, axis=0).tolist())]
        yield from ([f"its seed {seed}", *halves(found[seed])] for seed in seeds)
        yield ["GaussianMixture", *peer(_gaussians, given=True)]
        if find_spec("genieclust"):
            yield ["Genie", *peer(_genie, given=True)]
        yield ["HDBSCAN", *peer(_hdbscan, given=False)]
        if find_spec("fast_hdbscan"):
            yield ["PLSCAN", *peer(_plscan, given=False)]

    if files:
        table("tool | number given | nothing given", lines())


def _classes(run: Run) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    from benchmarks.real_data import FASHION, fashion
    from examples.indian_pines import load_scene

    yield "digits", *load_digits(return_X_y=True)
    if not run.tiny:
        cube, classes = load_scene()[:2]
        yield (
            "Indian Pines",
            PCA(30, random_state=0).fit_transform(cube[classes > 0]),
            classes[classes > 0],
        )
        labels = gzip.decompress(FASHION.with_name("train-labels-idx1-ubyte.gz").read_bytes())
        yield (
            "Fashion-MNIST",
            PCA(50, random_state=0).fit_transform(fashion()),
            np.frombuffer(labels, np.uint8, offset=8),
        )


def classes(run: Run) -> None:
    """The adjusted Rand index with the publishers' classes, their number given; one run each.

    Pines is its labelled pixels on 30 principal components, and Fashion-MNIST is on 50.
    """

    def row(name: str, rows: np.ndarray, truth: np.ndarray) -> list[str]:
        k = len(set(truth))
        with noting_warnings():
            found = find_clusters(rows, k).predict(rows), _gaussians(rows, k)
        return [name, *(f"{adjusted_rand_score(truth, labels):.3f}" for labels in found)]

    table("data | dgmm-dask | GaussianMixture", (row(*each) for each in _classes(run)))


def many_rows(run: Run) -> None:
    """Two rings and 600 rows at their centre, in Zarr on two workers, with nothing given."""

    def row(n: int, folder: Path) -> list[Any]:
        rows, labels = rings(n)
        zarr.create_array(folder, data=rows.astype(np.float32), chunks=(250_000, 2), overwrite=True)
        with cluster() as client:
            seconds, found = timed(find_clusters, folder)
            own, peak = found.predict(folder).compute(), max(client.run(peak_megabytes).values())
        theirs = ""
        if find_spec("fast_hdbscan") and n <= 3 * 10**6:
            from fast_hdbscan import HDBSCAN

            HDBSCAN(min_cluster_size=300, min_samples=10).fit(rows[:2000])  # which compiles it
            theirs = f"{timed(HDBSCAN(min_cluster_size=300, min_samples=10).fit, rows)[0]:.1f} s"
        index = adjusted_rand_score(labels, own)
        return [
            f"{n:,}",
            found.n_clusters,
            f"{index:.4f}",
            f"{seconds:.1f} s",
            f"{peak:.0f} MB",
            theirs,
        ]

    with TemporaryDirectory(dir=run.folder) as scratch:
        sizes = run.size([10**5, 10**6, 3 * 10**6, 10**7], [5000])
        header = "rows | clusters | index | time | largest worker | fast_hdbscan, in memory"
        table(header, (row(n, Path(scratch)) for n in sizes))


def shapes_picture(run: Run) -> None:
    """Draws shapes.png."""
    rows, _ = rings(6000, centre=300)
    figure, found = Figure(figsize=(9, 3.5), layout="constrained"), find_clusters(rows)
    views = {
        "fit(rows, 3)": fit(rows, 3),
        f"fit(rows): {len(found.component_labels)} components": found.result,
        "find_clusters(rows)": found,
    }
    for ax, (title, labeller) in zip(figure.subplots(1, 3), views.items(), strict=True):
        ax.scatter(
            *rows.T, 2, labeller.predict(rows) % 10, cmap="tab10", vmin=0, vmax=10, linewidths=0
        )
        ax.set(title=title, aspect=1)
        ax.set_axis_off()
    figure.savefig(run.folder / "shapes.png", dpi=100)


BENCHMARKS = [shapes, classes, many_rows, shapes_picture]
