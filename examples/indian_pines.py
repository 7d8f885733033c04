"""A hyperspectral cube to a class map, on a local Dask cluster.

The AVIRIS Indian Pines scene and its ground truth are by Baumgardner, Biehl and Landgrebe (Purdue
University, 2015, doi:10.4231/R7RX991C). They ship with TensorLy.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from dask.distributed import Client
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import normalized_mutual_info_score
from tensorly.datasets import load_indian_pines

import dgmm_dask

OUT = Path("out/indian-pines")
K = 16  # the ground truth has this many classes


def load_scene() -> tuple[np.ndarray, np.ndarray]:
    """Radiances (145, 145, 200), and classes (145, 145) from 1 to 16, or 0 where unknown."""
    scene = load_indian_pines()
    return np.asarray(scene.tensor), np.asarray(scene.ticks[0])


def main() -> None:
    cube, classes = load_scene()
    scene = xr.DataArray(cube.astype("uint16"), dims=("y", "x", "band"), name="radiance")
    scene.chunk(y=29).to_zarr(OUT / "scene.zarr", mode="w", consolidated=False)

    with Client(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        pixels = dgmm_dask.open_samples(OUT / "scene.zarr", feature_dims="band")
        result = dgmm_dask.fit(pixels, K)
        labels = result.predict(pixels)  # lazy, with the dimensions (y, x)
        labels.to_zarr(OUT / "labels.zarr", mode="w", consolidated=False)
        found = labels.values
    agreement = normalized_mutual_info_score(classes[classes > 0], found[classes > 0])
    print(
        result.summary(), f"\nNormalised mutual information with the ground truth: {agreement:.3f}"
    )
    draw(cube, classes, found).savefig(OUT / "map.png", dpi=100)
    print(f"See {OUT / 'map.png'}")


def draw(cube: np.ndarray, classes: np.ndarray, labels: np.ndarray) -> Figure:
    """Each component takes the colour of the class that it overlaps most."""
    overlap = np.histogram2d(labels.ravel(), classes.ravel(), (range(K + 1), range(1, K + 2)))[0]
    _, partner = linear_sum_assignment(-overlap)
    colours = np.vstack([[1, 1, 1], colormaps["tab20"].colors])
    bands = cube[:, :, [50, 27, 17]]
    low, high = np.percentile(bands, [2, 98], axis=(0, 1))
    pictures = {
        "The scene in false colour": np.clip((bands - low) / (high - low), 0, 1),
        f"{K} components": colours[1 + partner[labels]],
        "Ground truth (white: unknown)": colours[classes],
    }
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for ax, (title, picture) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
        ax.imshow(picture, interpolation="nearest")
        ax.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":  # worker processes import this file
    main()
