"""The one criterion, and the record of the models that it has compared.

It is the log-likelihood of some rows, less the model's penalty (`likelihood/penalties.py`). So it
ranks any two models of those rows, whatever their K, ranks, structure or family. Higher is better.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

from dgmm_dask.likelihood.model import Model
from dgmm_dask.solvers.search.batches import Seen


def criterion(seen: Seen) -> float:
    """Of a model, on the batch that it has seen."""
    model, batch, found = seen
    return float(batch.counts @ found.log_densities) - model.penalty(batch.counts.sum())


class Candidate(NamedTuple):
    """A model that was compared. The fields are the columns of `FitResult.candidates`."""

    n_components: int
    structure: str
    rank: int
    n_parameters: int
    log_likelihood: float
    criterion: float

    @classmethod
    def of(cls, model: Model, value: float, n_rows: float) -> Self:
        """For a `model` whose criterion has this `value` on so many rows."""
        rank = int(model.covariance.ranks.max())
        name, size = model.covariance.structure.name(rank), round(model.sizes.sum()) - 1
        return cls(len(model), name, rank, size, value + model.penalty(n_rows), value)

    def is_same_model(self, other: Self) -> bool:
        """With one component, several structures are one: there is nothing to tie or share."""
        if self.n_components == other.n_components == 1 and self.n_parameters == other.n_parameters:
            return True
        return (self.n_components, self.structure) == (other.n_components, other.structure)

    def raised(self, by: float) -> Self:
        return self._replace(log_likelihood=self.log_likelihood + by, criterion=self.criterion + by)


@dataclass
class Comparison:
    """The best model of each K and structure on `n_rows` rows.

    Only differences count until `listed` anchors them, so the rows may be in any coordinates.
    """

    n_rows: float
    chosen: float = 0.0  # the criterion of the model in hand
    best: dict[tuple[int, str], Candidate] = field(default_factory=dict)

    def add(self, model: Model, value: float) -> None:
        self._keep(Candidate.of(model, value, self.n_rows))

    def copy(self) -> "Comparison":
        return Comparison(self.n_rows, self.chosen, dict(self.best))

    def carry(self, earlier: "Comparison", size: int, value: float) -> None:
        """Take over from fewer rows. Here the model in hand, of this `size`, has this `value`.

        Smaller models are taken to trail it by as much for each row. The rest must be tried again.
        """
        for each in earlier.best.values():
            if each.n_components < size and each.criterion < earlier.chosen:
                gap = (each.criterion - earlier.chosen) * self.n_rows / earlier.n_rows
                self._keep(each.raised(value + gap - each.criterion))

    def listed(self, final: Candidate, gain: float, sizes: range) -> tuple[Candidate, ...]:
        """The `final` model, which has this `gain` over the one in hand; then those it has beaten.

        Only those of the `sizes` that were allowed count.
        """
        shift = final.criterion - gain - self.chosen
        others = [
            each.raised(shift)
            for each in self.best.values()
            if not each.is_same_model(final)
            and each.n_components in sizes
            and each.criterion <= self.chosen + gain
        ]
        return final, *sorted(others, key=lambda each: -each.criterion)

    def _keep(self, candidate: Candidate) -> None:
        key = candidate.n_components, candidate.structure
        if key not in self.best or candidate.criterion > self.best[key].criterion:
            self.best[key] = candidate
