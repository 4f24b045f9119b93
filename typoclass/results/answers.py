"""Which columns a result can give for some rows, and their values for one block."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from typoclass.core.block import EXCLUDED, LABEL, Array, Block
from typoclass.criteria import Rule
from typoclass.errors import InputError
from typoclass.models import LocalFit
from typoclass.results import scoring
from typoclass.results.fields import CODE, Field
from typoclass.results.result import Result

CLUSTER = Field("cluster", np.dtype(LABEL))


@dataclass(frozen=True)
class Answers:
    """Turns a block into the columns `fields`: cluster, predictions, then scores.

    Attributes
    ----------
    rule : how rows are assigned, if blocks hold all the sets and not the first alone
    classifies : whether the prediction is a class
    expects : whether the second set's expected features are written: values, or probabilities
    scored : for each set that is scored, the prefix of its columns
    omissions : sentences on what is left out, and why
    """

    fits: tuple[LocalFit, ...]
    rule: Rule | None
    classifies: bool
    expects: bool
    scored: tuple[str, ...]
    omissions: tuple[str, ...]

    @classmethod
    def of(cls, result: Result, whole: bool, probabilities: bool) -> Self:
        fit, sets = result.fits[0], result.study.variables.sets
        omissions = []
        predicts = False
        if len(sets) > 1:
            refusal = scoring.why_no_prediction(fit)
            predicts = not refusal
            omissions += [f"No predictions are written. {refusal}"] * bool(refusal)
        classifies = predicts and 1 in result.model.categorical_sets and len(sets[1]) == 1
        if probabilities and not classifies:
            raise InputError("This result predicts no class; drop `probabilities`.")

        if fit.scores_by_set:
            prefixes = ["x_", "y_", *(f"set{i + 1}_" for i in range(2, len(sets)))]
            scored = prefixes[: len(fit.factors)][: None if whole else 1]
        elif whole:
            scored = [""]
        else:
            scored = []
            omissions.append("No scores are written, for this model's scores take all the sets.")
        expects = probabilities if classifies else predicts
        rule = result.rule if whole else None
        return cls(result.fits, rule, classifies, expects, tuple(scored), tuple(omissions))

    @property
    def fields(self) -> list[Field]:
        study = self.fits[0].study
        fields = [CLUSTER]
        if self.classifies:
            target = study.variables.sets[1][0]
            fields.append(Field(f"predicted_{target.name}", CODE, target.categories))
            if self.expects:
                fields += [Field(f"probability_{each}") for each in target.categories or ()]
        elif self.expects:
            fields += [Field(f"predicted_{name}") for name in study.variables.feature_names(1)]
        axes = range(1, study.n_components + 1)
        return fields + [Field(f"{prefix}axis{axis}") for prefix in self.scored for axis in axes]

    def __call__(self, block: Block, fitted: Array | None = None) -> list[Array]:
        """Give the columns for new rows or, with their `fitted` labels, for those of the fit."""
        first = scoring.first_set(self.fits[0], block)
        labels = scoring.clusters(self.fits, self.rule, block) if fitted is None else fitted
        columns = [labels]
        labels = np.where(block.usable(), labels, EXCLUDED)
        if self.classifies or self.expects:
            if fitted is None:
                expected = scoring.expectations(self.fits, first)
            else:
                expected = scoring.local_expectations(self.fits, first, labels)
            if self.classifies and fitted is None:
                columns.append(scoring.classes(self.fits, first, expected))
            elif self.classifies:
                columns.append(scoring.largest(expected))
            if self.expects:
                columns.extend(expected.T)
        for index in range(len(self.scored)):
            columns.extend(scoring.scores(self.fits, block, labels, index).T)
        return columns
