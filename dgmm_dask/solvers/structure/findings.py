"""What all rows have shown, in words: notes for the summary, and warnings."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dgmm_dask.blocks import Array
from dgmm_dask.errors import ConvergenceWarning, DataWarning, MisfitWarning
from dgmm_dask.settings import Settings
from dgmm_dask.solvers.start.search import bound_warning
from dgmm_dask.solvers.structure.hidden import MOST_COMPONENTS, MOST_DIRECTIONS
from dgmm_dask.solvers.structure.rare import Rare

ROWS_NAMED = 16


@dataclass
class Findings:
    settings: Settings
    added: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    warnings: list[Warning] = field(default_factory=list)

    @property
    def notes(self) -> tuple[str, ...]:
        added = " and ".join(self.added) or "no structure"
        return (f"All rows added {added} to the sample's answer", *dict.fromkeys(self.remarks))

    # What was added

    def rare(self, weights: Array) -> None:
        if len(weights):
            shown = ", ".join(f"{weight:.2g}" for weight in weights)
            self.added.append(f"{_some(len(weights), 'rare component')} (weight {shown})")

    def axes(self, count: int) -> None:
        if count:
            self.added.append(_some(count, "faint axis", "faint axes"))

    def hidden(self, before: int, after: int) -> None:
        if after > before:
            self.added.append(f"{_some(after - before, 'component')} from under the noise")
        else:
            self.added.append(f"a better fit of {_some(after, 'overlapping component')}")

    # What the rows hold, and the model may not

    def refused_rare(self, rare: Rare[Any], most: int, gaussian: bool) -> None:
        """Rows that are not `gaussian` have no true number of components to contradict."""
        rows = f"a share {rare.weight:.2g} of the rows: {_named(rare.rows.index, len(rare.rows))}"
        if not self.settings.n_components:
            self.warnings.append(bound_warning("n_components", "max_components", most))
        elif gaussian:
            self.warnings.append(
                MisfitWarning(
                    f"the rows hold another component than the {most} asked for, with {rows}. "
                    "Raise n_components, or leave it out"
                )
            )
        else:
            self.remarks.append(f"Apart from the rest, but with no component to spare, lies {rows}")

    def refused_axes(self, needed: int, most: int) -> None:
        if self.settings.rank is None:
            self.warnings.append(bound_warning("rank", "max_rank", most))
        elif most:  # rank 0 asks for a kind of covariance, and is no guess at the rows' own
            self.warnings.append(
                MisfitWarning(
                    f"all rows show a component of rank {needed}, above the {most} asked for. "
                    "Raise rank, or leave it out"
                )
            )

    def refused_hidden(self, size: int, rank: int) -> None:
        found = f"the moments of all rows call for {_some(size, 'component')} of rank up to {rank}"
        self.warnings.append(
            MisfitWarning(f"{found}, unlike what was asked for. Leave out n_components and rank")
            if self.settings.n_components or self.settings.rank is not None
            else ConvergenceWarning(f"{found}, past Options.max_components or max_rank; raise them")
        )

    def surplus(self, size: int) -> None:
        self.remarks.append(
            f"They bear out only {_some(size, 'component')}; the rest are needless splits"
        )

    def wild(self, count: int, rows: Array, warned: bool) -> None:
        self.remarks.append(f"Left out of the fit: {_some(count, 'wild row')}")
        if not warned:
            self.warnings.append(
                DataWarning(
                    f"outliers that no component could have produced, and that make none of their "
                    f"own, were left out of the fit: {count:,} in all, {_named(rows, count)}. If "
                    "they are errors or sentinels, set them to NaN and pass "
                    'open_samples(source, missing="drop")'
                )
            )

    # Where the search stopped

    def unexplained(self) -> None:
        self.remarks.append(
            "They have more skew or kurtosis than the model, and the search found no mixture for "
            f"it within its bounds, {MOST_COMPONENTS} components in {MOST_DIRECTIONS} directions"
        )

    def too_wide(self, size: int) -> None:
        self.remarks.append(
            f"{size} overlapping components are as the sample found them: they span more than the "
            f"search's bound of {MOST_DIRECTIONS - 1} directions"
        )

    def cut_short(self, passes: int, for_passes: bool) -> None:
        option = "max_passes" if for_passes else "sample_rows"
        self.warnings.append(
            ConvergenceWarning(
                f"the search of all rows was still adding structure after {passes} passes, and "
                f"stopped at that bound; raise Options.{option}"
            )
        )


def _some(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def _named(rows: Array, count: int) -> str:
    shown = np.sort(rows)[:ROWS_NAMED]
    return f"row(s) {', '.join(map(str, shown))}{' and more' * (count > len(shown))}"
