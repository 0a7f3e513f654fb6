"""The labels and the covariates of the animals in a meta-analysis, checked, and as the design of a regression."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.recording.names import as_name, listing, refuse_alike

type PerAnimal = Sequence[Any] | Mapping[str, Any] | pd.Series


def _one_each(animals: Sequence[str], values: PerAnimal, what: str) -> list[str]:
    """As text. Values by name are taken by name, and any others in their order."""
    if isinstance(values, Mapping) or (isinstance(values, pd.Series) and set(animals) <= set(map(str, values.index))):
        by_name = {str(name): value for name, value in values.items()}
        values = [by_name.get(name) for name in animals]
    if isinstance(values, str) or not np.iterable(values) or len(values := list(values)) != len(animals):
        raise InputError(f"give one {what} for each of the {len(animals)} animals")
    texts = list(map(as_name, values))
    if blank := [name for name, text in zip(animals, texts, strict=True) if not text]:
        raise InputError(f"there is no {what} for {listing(blank)}; give every animal one")
    return texts


def _numbers(animals: Sequence[str], values: PerAnimal, name: str) -> np.ndarray:
    numbers = pd.to_numeric(pd.Series(_one_each(animals, values, name)), errors="coerce").to_numpy(float)
    for k in np.flatnonzero(~np.isfinite(numbers)).tolist():
        raise InputError(f"the {name} of {animals[k]} is no finite number; for labels, use conditions")
    return numbers


class Regressors(NamedTuple):
    labels: pd.Series  # by animal; all are blank without conditions
    covariates: pd.DataFrame  # (animal, covariate)

    @classmethod
    def of(
        cls, animals: Sequence[str], conditions: PerAnimal | None, covariates: Mapping[str, PerAnimal] | None
    ) -> Self:
        labels = [""] * len(animals) if conditions is None else _one_each(animals, conditions, "condition")
        refuse_alike(labels, "conditions", "conditions")
        if not isinstance(covariates, Mapping | pd.DataFrame | None):
            raise InputError('covariates must be a dict with a value for each animal, as in {"age": [60, 75, 90]}')
        given = {} if covariates is None else covariates
        numbers = {str(name): _numbers(animals, values, str(name)) for name, values in given.items()}
        return cls(pd.Series(labels, list(animals)), pd.DataFrame(numbers, list(animals)))

    def of_some(self, animals: Sequence[str]) -> "Regressors":
        """Those of the ``animals`` that are left, if they can still tell every effect."""
        some = Regressors(self.labels[list(animals)], self.covariates.loc[list(animals)])
        if lost := [label for label in self.groups if label not in some.groups]:
            raise InputError(f"no animal{f' of {listing(lost)}' * any(lost)} has a finished fit; fit them again")
        columns = len(some.groups) + len(some.covariates.columns)
        if len(animals) <= columns:
            raise InputError(
                f"{len(animals)} animal(s) cannot tell how animals vary; these conditions and covariates need at "
                f"least {columns + 1} with a finished fit"
            )
        if some.covariates.nunique().eq(1).any() or np.linalg.matrix_rank(some.design) < columns:
            raise InputError("a covariate is constant, or follows from the conditions or the others; leave it out")
        # The first label stays the first, even if its first animal is gone.
        order = np.argsort([self.groups.index(label) for label in some.labels], kind="stable")
        return Regressors(some.labels.iloc[order], some.covariates.iloc[order])

    @property
    def groups(self) -> list[str]:
        return list(self.labels.unique())

    @property
    def steps(self) -> pd.Series:
        """Each covariate's change for 1 in the design: two sds, as between two labels (Gelman 2008)."""
        return 2 * self.covariates.std(ddof=0)

    def row(self, label: str) -> np.ndarray:
        """That of the design for an animal with this ``label`` and the mean of every covariate."""
        others = [(label == other) - self.labels.eq(other).mean() for other in self.groups[1:]]
        return np.array([1, *others, *np.zeros(len(self.steps))])

    @property
    def design(self) -> np.ndarray:
        """(animal, coefficient): 1, a column for each label but the first, and one for each covariate."""
        design = np.array([self.row(label) for label in self.labels])
        design[:, len(self.groups) :] = (self.covariates - self.covariates.mean()) / self.steps
        return design
