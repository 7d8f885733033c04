"""The first pass: count and check the rows, find their mean and scale, and draw a sample."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dgmm_dask.arguments import argument, option
from dgmm_dask.blocks import (
    TILE_ROWS,
    Array,
    Block,
    Run,
    Statistic,
    Sums,
    damage_error,
    row_hash,
    usable,
)
from dgmm_dask.compiled.rows import offsets
from dgmm_dask.errors import DataError

SAMPLE_BYTES = 256e6  # of float64 rows on the driver
# Workers send rows by their hash before anyone knows how many are missing. This many times the
# sample's size keeps it whole when half are; below a quarter of its size, we draw again.
OVERDRAW = 2
LEAST_SAMPLE_SHARE = 0.25
FARTHEST_ROWS = 16


@dataclass(frozen=True)
class Survey:
    """What is known of the usable rows after one pass, in the data's own units."""

    n_rows: int
    weight: float  # of all rows together; n_rows unless they have weights
    mean: Array  # (d,)
    scale: float  # the root mean square distance from the mean
    sample: Block  # the rows with the smallest hashes
    farthest: Block  # a few rows far from the mean
    # With gaps, the mean and the scale are the sample's, and the farthest rows have none.
    n_gappy: int = 0

    @property
    def gaps(self) -> bool:
        return self.n_gappy > 0


class Unseen(NamedTuple):
    """In place of a survey, if some features are missing in every row."""

    seen: Array  # (d,) bool

    def __str__(self) -> str:
        return f"{np.count_nonzero(~self.seen):,} of the features are missing in every row"


@dataclass(frozen=True)
class SurveyPass(Statistic[Survey | Unseen]):
    """Spreads merge as in Chan, Golub and LeVeque (1983), so an offset costs no digits."""

    size: int
    share: float  # only rows with a hash below this can enter the sample
    missing: str
    seed: int
    all_features: bool = field(default=False, compare=False)  # even those missing in every row

    predates_tags: ClassVar[bool] = True

    @classmethod
    def over(cls, shape: tuple[int, int], size: int, missing: str, seed: int) -> Self:
        """For `shape[0]` rows of `shape[1]` features, to draw up to `size` of them."""
        size = max(2, min(size, int(SAMPLE_BYTES / (8 * shape[1]))))
        return cls(size, OVERDRAW * size / shape[0], missing, seed)

    def block(self, block: Block) -> Sums:
        # Measure from a typical row. A bad value anywhere shows in its row's distance.
        with np.errstate(invalid="ignore", over="ignore"):
            origin = np.median(block.rows[:: len(block) // 5 + 1].astype(np.float64), axis=0)
            counts = block.counts
            total, squares = offsets(block.rows, origin, counts)
            if not np.isfinite(squares).all() or (block.weights is not None and not counts.all()):
                clean, damaged = usable(block, self.missing)
                if clean is not block:
                    return self.merge([self.block(clean) if len(clean) else {}, _damage(damaged)])
                if np.isnan(block.rows).any():
                    return self._with_gaps(block)
            weight = counts.sum()
            spread = counts @ squares - total @ total / weight
        drawn = np.flatnonzero(row_hash(block.index, self.seed) < self.share)
        far = _largest(squares, FARTHEST_ROWS)
        sums = {"n_rows": len(block), "weight": weight, "mean": origin + total / weight}
        sample = block[drawn[self.winners(block.index[drawn])]]
        return sums | {"spread": spread} | _pack("sample", sample) | _pack("far", block[far])

    def _with_gaps(self, block: Block) -> Sums:
        gaps = np.isnan(block.rows)
        sums = self.block(block.with_rows(np.where(gaps, 0, block.rows)))
        for name in ("sample", "far"):
            sums[f"{name}_rows"] = block.rows[block.index.searchsorted(sums[f"{name}_index"])]
        return sums | {"n_gappy": np.count_nonzero(gaps.any(axis=1)), "seen": ~gaps.all(axis=0)}

    def combine(self, a: Sums, b: Sums) -> Sums:
        return self.merge([a, b])

    def merge(self, parts: Iterable[Sums]) -> Sums:
        """All at once, so that each sampled row is copied only once."""
        parts, merged = list(filter(None, parts)), {}
        if parts and all("seen" in part for part in parts):  # a whole row shows every feature
            merged["seen"] = np.any([part["seen"] for part in parts], axis=0)
        if n_gappy := sum(part.get("n_gappy", 0) for part in parts):
            merged["n_gappy"] = n_gappy
        if damaged := [part for part in parts if "n_damaged" in part]:
            first = min(damaged, key=lambda part: part["damaged_index"][0])
            merged |= _pack("damaged", _unpack("damaged", first))
            merged["n_damaged"] = sum(part["n_damaged"] for part in damaged)
        if not (parts := [part for part in parts if "n_rows" in part]):
            return merged
        with np.errstate(invalid="ignore", over="ignore"):
            merged |= reduce(_pooled, parts)
            far = _unpack("far", *parts)
            away = np.nan_to_num(far.rows - merged["mean"], posinf=np.inf, neginf=-np.inf)
            farthest = np.argsort(-np.linalg.norm(away, axis=1))
        return merged | _pack("far", far[farthest[:FARTHEST_ROWS]]) | self._sample(parts)

    def _sample(self, parts: list[Sums]) -> Sums:
        """The winners among the parts' samples, in the order of the data."""
        index = np.concatenate([part["sample_index"] for part in parts])
        winners = np.sort(index[self.winners(index)])
        if len(parts) == 1 and np.array_equal(winners, index):
            return _pack("sample", _unpack("sample", *parts))
        like = parts[0]["sample_rows"]
        rows, counts = np.empty((len(winners), like.shape[1]), like.dtype), np.empty(len(winners))
        codes = _unpack("sample", parts[0]).codes
        codes = None if codes is None else np.empty((len(winners), codes.shape[1]), codes.dtype)
        for part in parts:
            for tile in _unpack("sample", part).tiles(rows.itemsize * rows.shape[1]):
                places = winners.searchsorted(tile.index).clip(max=len(winners) - 1)
                won = winners[places] == tile.index
                rows[places[won]], counts[places[won]] = tile.rows[won], tile.counts[won]
                if codes is not None and tile.codes is not None:
                    codes[places[won]] = tile.codes[won]
        return _pack("sample", Block(winners, rows, counts, codes))

    def winners(self, index: Array) -> Array:
        """The places of those rows that belong in the sample."""
        if len(index) <= self.size:
            return np.arange(len(index))
        return np.argpartition(row_hash(index, self.seed), self.size)[: self.size]

    def finish(self, total: Sums) -> Survey | Unseen:
        if not (self.all_features or np.all(total.get("seen", True))):
            return Unseen(total["seen"])
        if "n_damaged" in total and self.missing != "drop":
            n = int(total["n_damaged"])
            count = f"{n:,} row{'s' * (n > 1)}"
            raise damage_error(count, total["damaged_index"][0], total["damaged_rows"][0])
        if "n_rows" not in total:
            raise DataError("no row can be used: all are missing or have zero weight")
        scale = float(np.sqrt(max(total["spread"], 0) / total["weight"]))
        if not np.isfinite(scale):
            raise DataError(
                f"values as large as {np.abs(total['far_rows']).max():.3g} cannot be squared in "
                "float64; rescale the data, or set such values to NaN if they mean 'missing'"
            )
        drawn = _unpack("sample", self._sample([total]))
        counts = drawn.counts
        weights = counts if (counts != counts[:1]).any() else None
        sample = replace(drawn, weights=weights)
        n_rows, weight = int(total["n_rows"]), float(total["weight"])
        survey = Survey(n_rows, weight, total["mean"], scale, sample, _unpack("far", total))
        return _of_gappy(survey, int(total["n_gappy"])) if "n_gappy" in total else survey


def _of_gappy(survey: Survey, n_gappy: int) -> Survey:
    """The pass took each gap for a zero."""
    rows = survey.sample.rows
    counts = np.maximum((seen := np.isfinite(rows)).sum(axis=0), 1)
    mean = np.where(seen, rows, 0).sum(axis=0, dtype=float) / counts
    deviations = np.where(seen, rows - mean, 0)
    scale = float(np.sqrt(np.sum(np.einsum("nd,nd->d", deviations, deviations) / counts)))
    far = survey.farthest
    farthest = replace(
        far, rows=np.where(np.isnan(far.rows), mean.astype(far.rows.dtype), far.rows)
    )
    return replace(survey, mean=mean, scale=scale, farthest=farthest, n_gappy=n_gappy)


def take_survey(run: Run, first: SurveyPass, found: Survey | Unseen | None = None) -> Survey:
    """In that pass, unless it has given `found`; and in another, if most rows were missing."""
    if isinstance(survey := found or run(first), Unseen):
        raise DataError(str(survey))
    if len(survey.sample) < LEAST_SAMPLE_SHARE * min(first.size, survey.n_rows):
        return take_survey(run, replace(first, share=OVERDRAW * first.size / survey.n_rows))
    return survey


def _largest(values: Array, count: int) -> Array:
    """The places of `count` of them. The largest of the first few rule out most of the others."""
    first = np.sort(values[: TILE_ROWS[1]])
    places = np.flatnonzero(values >= first[max(len(first) - count, 0)])
    return places[np.argpartition(-values[places], min(count, len(places) - 1))[:count]]


def _pooled(a: Sums, b: Sums) -> Sums:
    weight, gap = a["weight"] + b["weight"], b["mean"] - a["mean"]
    return {
        "n_rows": a["n_rows"] + b["n_rows"],
        "weight": weight,
        "mean": a["mean"] + gap * (b["weight"] / weight),
        "spread": a["spread"] + b["spread"] + gap @ gap * (a["weight"] / weight) * b["weight"],
    }


def _pack(name: str, block: Block) -> Sums:
    codes = {} if block.codes is None else {f"{name}_codes": block.codes}
    return codes | {
        f"{name}_index": block.index,
        f"{name}_rows": block.rows,
        f"{name}_counts": block.counts,
    }


def _unpack(name: str, *parts: Sums) -> Block:
    kinds = [kind for kind in ("index", "rows", "counts", "codes") if f"{name}_{kind}" in parts[0]]
    columns = ([part[f"{name}_{kind}"] for part in parts] for kind in kinds)
    return Block(*(np.concatenate(each) if len(each) > 1 else each[0] for each in columns))


def _damage(damaged: Block) -> Sums:
    if not len(damaged):
        return {}
    seen = ~np.isnan(damaged.rows).all(axis=0)
    return {"n_damaged": len(damaged), "seen": seen} | _pack("damaged", damaged[:1])


def check_variety(survey: Survey, n_components: int) -> None:
    """Refuse a sample that no model of this size could be fitted to."""
    distinct, rows, codes = set(), survey.sample.rows, survey.sample.codes
    rows = rows if codes is None else np.hstack([rows, codes])
    for row in rows:
        distinct.add((row + 0).tobytes())
        if len(distinct) >= max(n_components, 2):
            break
    else:
        raise DataError(
            f"the {len(rows):,} sampled rows (n_samples={len(rows)}) hold only {len(distinct)} "
            f"distinct, too few for {n_components} component(s); a fit needs at least two, and one "
            f"for each component. Lower {argument('n_components')}, or check the data and "
            f"{option('sample_rows')}"
        )
    if survey.scale < np.sqrt(np.finfo(float).tiny) and codes is None:
        raise DataError(
            f"a spread of {survey.scale:.3g} cannot be squared in float64; rescale the data"
        )
