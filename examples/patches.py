"""Every 8 x 8 patch of scikit-image's bundled photographs, fitted out of core.

The patches take more memory than the two workers have together, and are read again in each pass.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import zarr
from dask.distributed import Client
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view
from skimage import color, data, util

import dgmm_dask

OUT = Path("out/patches")
SIDE = 8
PHOTOGRAPHS = (
    *("astronaut", "brick", "camera", "chelsea", "coffee", "coins", "grass", "gravel"),
    *("hubble_deep_field", "immunohistochemistry", "moon", "rocket"),
)


def photographs() -> Iterator[np.ndarray]:
    """In shades of grey, from 0 to 1."""
    for name in PHOTOGRAPHS:
        image = util.img_as_float32(getattr(data, name)())
        yield color.rgb2gray(image) if image.ndim == 3 else image


def windows(image: np.ndarray, stride: int = 1) -> np.ndarray:
    """Patches as rows of 64 features, each less its mean: we model texture, not brightness."""
    rows = sliding_window_view(image, (SIDE, SIDE))[::stride, ::stride].reshape(-1, SIDE**2)
    return rows - rows.mean(axis=1, keepdims=True)


def main() -> None:
    path = OUT / "patches.zarr"
    store = zarr.create_array(
        path, shape=(0, SIDE**2), chunks=(50_000, SIDE**2), dtype="float32", overwrite=True
    )
    for image in photographs():
        store.append(windows(image))

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, memory_limit="420MB", **local):
        result = dgmm_dask.fit(path, n_components=12, rank=8)
    print(result.summary())
    draw(result).savefig(OUT / "components.png", dpi=100)
    print(f"See {OUT / 'components.png'}")


def draw(result: dgmm_dask.FitResult) -> Figure:
    """A photograph by component, and the leading axes of each component."""
    model, image = result.model, util.img_as_float32(data.camera())
    labels = result.predict(windows(image)).reshape(np.subtract(image.shape, SIDE - 1))
    k = len(model.weights)
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(1, 1.4))
    ax = left.subplots()
    ax.imshow(labels, cmap="Paired", vmin=-0.5, vmax=k - 0.5, interpolation="nearest")
    ax.set(xticks=[], yticks=[])
    left.suptitle("Each patch's component")
    right.suptitle("Each component's weight and leading axes")
    for (r, j), ax in np.ndenumerate(right.subplots(7, k)):
        ax.set_axis_off()
        if r == 0:
            ax.imshow([[j]], cmap="Paired", vmin=-0.5, vmax=k - 0.5)
            ax.set_title(f"{model.weights[j]:.0%}", fontsize=9)
        else:
            ax.imshow(model.factors[j, :, r - 1].reshape(SIDE, SIDE), cmap="gray")
    return figure


if __name__ == "__main__":  # worker processes import this file
    main()
