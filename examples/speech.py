"""Recorded speech to a label for each frame, with one call and no settings.

The recordings are Asterisk's telephone prompts in five languages. On Debian or Ubuntu:

    apt-get install asterisk-core-sounds-{en,es,fr,it,ru}-wav

Or name a folder of your own 8 kHz mono WAV files on the command line.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import zarr
from dask.distributed import Client
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dct, rfft
from scipy.io import wavfile

import dgmm_dask

OUT = Path("out/speech")
SOUNDS = Path("/usr/share/asterisk/sounds")
RATE, FRAME, HOP, SPECTRUM = 8000, 200, 80, 256  # in samples: frames of 25 ms, every 10 ms
BANDS, CEPSTRA = 26, 13


def mel_filters() -> np.ndarray:
    """Triangles, evenly spaced in pitch, over the spectrum's bins: shape (BANDS, bins)."""
    pitches = np.log1p(np.fft.rfftfreq(SPECTRUM, 1 / RATE) / 700)
    places = pitches / pitches[-1] * (BANDS + 1)
    return np.maximum(1 - np.abs(places - np.arange(1, BANDS + 1)[:, None]), 0)


def features(sound: np.ndarray) -> np.ndarray:
    """Mel cepstra with their first and second differences, shape (frames, 39)."""
    frames = sliding_window_view(sound, FRAME)[::HOP] * np.hamming(FRAME)
    power = np.abs(rfft(frames, SPECTRUM)) ** 2
    cepstra = dct(np.log(power @ mel_filters().T), norm="ortho")[:, :CEPSTRA]
    slopes = np.gradient(cepstra, axis=0)
    return np.hstack([cepstra, slopes, np.gradient(slopes, axis=0)]).astype(np.float32)


def recordings(folder: Path = SOUNDS) -> Iterator[np.ndarray]:
    """The features of each recording under `folder`."""
    rng = np.random.default_rng(0)
    paths = sorted({path.resolve() for path in folder.rglob("*.wav")})
    if not paths:
        raise SystemExit(f"There is no WAV file under {folder}.\n\n{__doc__}")
    for path in paths:
        rate, sound = wavfile.read(path)
        if rate != RATE or sound.ndim != 1:
            raise SystemExit(f"{path} is not 8 kHz mono; resample it, or name another folder")
        if len(sound) >= FRAME + 2 * HOP:
            # Undo the rounding to whole numbers, under which silence has no spectrum.
            yield features(sound + rng.uniform(-0.5, 0.5, len(sound)))


def main(folder: Path) -> None:
    path = OUT / "frames.zarr"
    frames = np.vstack(list(recordings(folder)))
    form = {"chunks": (50_000, 3 * CEPSTRA), "dimension_names": ("frame", "feature")}
    zarr.create_array(path, data=frames, overwrite=True, **form)

    with Client(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        result = dgmm_dask.fit(path)
        result.predict(path).to_zarr(OUT / "labels.zarr", mode="w", consolidated=False)
    print(result.summary())
    print(f"\nEach of the {len(frames):,} frames has its label in {OUT / 'labels.zarr'}")


if __name__ == "__main__":  # worker processes import this file
    main(Path(sys.argv[1]) if sys.argv[1:] else SOUNDS)
