"""The rows of covariates over which a Cox model's predictions are averaged, with an exposure set to each of its levels.

To *standardise* survival is to predict it for everybody in a population as if all had one level of the exposure, and to
average those predictions. The population is either the fitted subjects, who are a random sample, or some rows that the
user gives, which are taken as fixed. One prediction is the special case of a single fixed row and a single level.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from elsurv._cox.model import CoxModel
from elsurv._data.subjects import check_subjects_are_named, first_and_last_rows
from elsurv._errors import NotEstimableError
from elsurv._segments import indices_by_code
from elsurv._types import Array

_OVER_REMEDY = "To choose the covariates that are averaged over, pass a frame of them to `marginal` as `over=`."


@dataclass(frozen=True)
class Population:
    """n rows of covariates, as they would be under each of k levels of an exposure."""

    x: Sequence[Array]
    """For each level, the (n, p) covariates, centred and scaled as in the model."""
    strata: Sequence[Array]
    """For each level, the (n,) codes of the strata. They differ between levels if the exposure defines strata."""
    weight: Array
    """(n,)"""
    fitted_rows: Array | None = None
    """(n,) The position of each among the model's rows, in order of stratum and exit. It is None for fixed rows."""

    @classmethod
    def of_one_row(cls, row: Array, stratum: int) -> "Population":
        return cls(x=[row[None]], strata=[np.array([stratum])], weight=np.ones(1))

    @classmethod
    def of_fitted_subjects(cls, model: CoxModel, x: Sequence[Array], strata: Sequence[Array]) -> "Population":
        """Return the population of a model's own subjects, given the `x` and the `strata` of all its sorted rows.

        A subject with several start–stop rows counts once, with the weight of its first row. Its covariates must be the
        same in all of them, apart from the exposure, as there would otherwise be no one value to predict from.
        """
        sample = model.rows.sample
        check_subjects_are_named(sample, "A mean over the subjects", _OVER_REMEDY)
        if sample.subject is None:
            return cls(x, strata, weight=model.rows.sets.weight, fitted_rows=np.arange(len(sample.time)))

        first = first_and_last_rows(sample)[0]
        first_of_subject = first[sample.subject[first].searchsorted(sample.subject)]
        for level_x, level_strata in zip(x, strata, strict=True):
            changes = (level_x != level_x[first_of_subject]).any(axis=0)
            if changes.any() or (level_strata != level_strata[first_of_subject]).any():
                what = f"covariate {model.names[changes.argmax()]!r}" if changes.any() else "stratum"
                raise NotEstimableError(
                    f"The {what} changes during some subjects' follow-up, so they have no one value to average over.",
                    _OVER_REMEDY,
                )
        return cls(
            x=[level_x[first] for level_x in x],
            strata=[level_strata[first] for level_strata in strata],
            weight=model.rows.sets.weight[first],
            fitted_rows=first,
        )

    @functools.cached_property
    def rows_by_stratum(self) -> list[Mapping[int, Array | slice]]:
        """For each level, the rows that are in each of its strata. A slice of all the rows spares a copy of them."""
        return [indices_by_code(strata) if np.ptp(strata) else {int(strata[0]): slice(None)} for strata in self.strata]

    @property
    def used_strata(self) -> Array:
        """The increasing codes of the strata that any level has rows in."""
        return np.array(sorted(set().union(*self.rows_by_stratum)))

    @functools.cached_property
    def level_products(self) -> Array:
        """(k, k) A Gram matrix of the levels, whose rank shows which of their contrasts are independent in the model.

        Each level is represented by one long vector, which has every row's change in covariates from the reference
        level, and then every row's indicators of the strata. Two levels' indicators have the product 1 in each row
        where their strata agree. As an example, three doses with one coefficient have only one independent contrast.
        """
        changes = [(x - self.x[0]).ravel(order="F") for x in self.x]
        products = np.empty((len(changes), len(changes)))
        for a, b in np.ndindex(products.shape):
            products[a, b] = changes[a] @ changes[b] + np.count_nonzero(self.strata[a] == self.strata[b])
        return products / len(self.weight)
