"""Which columns a result can give for some rows, and their values for one block."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from typoclass.core.block import LABEL, Array, Block
from typoclass.core.variables import Variables
from typoclass.errors import InputError
from typoclass.results import scoring
from typoclass.results.output_columns import CODE, Field
from typoclass.results.result import Result

CLUSTER = Field("cluster", np.dtype(LABEL))
OUTLIER = Field("outlier", np.dtype(bool))


def label_fields(trimmed: bool) -> list[Field]:
    return [CLUSTER, OUTLIER] if trimmed else [CLUSTER]


@dataclass(frozen=True)
class RowOutputs:
    """Turns a block into the columns `fields`, which come after the cluster and the outlier flag.

    They are the log-density, the memberships, the predictions, and then the scores.

    Attributes
    ----------
    density : whether each row's log-density is written
    memberships : whether each cluster's probability is written
    classifies : whether the prediction is a class
    expects : whether the second set's expected features are written: values, or probabilities
    scored : for each set that is scored, the prefix of its columns
    omissions : sentences on what is left out, and why
    """

    scorer: scoring.Scorer
    variables: Variables
    density: bool
    memberships: bool
    classifies: bool
    expects: bool
    scored: tuple[str, ...]
    omissions: tuple[str, ...]

    @classmethod
    def of(
        cls, result: Result, whole: bool, probabilities: bool, memberships: bool, density: bool
    ) -> Self:
        fit, sets = result.fits[0], result.study.variables.sets
        omissions = []
        predicts = False
        if len(sets) > 1:
            refusal = scoring.why_no_prediction(fit)
            predicts = not refusal
            if refusal:
                omissions += [f"No predictions are written. {refusal}"]
        classifies = predicts and len(sets[1]) == 1 and sets[1][0].categories is not None
        classifies &= 1 in result.model.categorical_sets or result.model.regresses
        is_chance = result.model.form.family == "binomial"  # which is written in any case
        if probabilities and not (classifies or is_chance):
            raise InputError("This result predicts no class; drop `probabilities`.")

        if density and not whole and result.density.components.layout.is_conditional:
            raise InputError("A regression's `density` is that of y given X; give y too.")

        if result.model.regresses:  # its scores would repeat the predictions
            scored = []
        elif fit.scores_by_set:
            prefixes = [
                "x_",
                "y_",
                *(f"set{i + 1}_" for i in range(2, len(sets))),
            ]
            scored = prefixes[: len(fit.factors)][: None if whole else 1]
        elif whole:
            scored = [""]
        else:
            scored = []
            omissions.append(
                "No scores are written, because this model's scores need all the sets of columns."
            )
        expects = probabilities if classifies and not is_chance else predicts
        return cls(
            result.density_scorer if density else result.scorer,
            result.variables,
            density,
            memberships,
            classifies,
            expects,
            tuple(scored),
            tuple(omissions),
        )

    @property
    def fields(self) -> list[Field]:
        study = self.scorer.fits[0].study
        fields = [Field("log_density")] if self.density else []
        if self.memberships:
            fields += [Field(f"membership_{i}") for i in range(study.n_clusters)]
        if self.classifies:
            target = study.variables.sets[1][0]
            fields.append(Field(f"predicted_{target.name}", CODE, target.categories))
            if self.expects:
                fields += [Field(f"probability_{each}") for each in target.categories or ()]
        elif self.expects:
            fields += [Field(f"predicted_{name}") for name in self.variables.feature_names(1)]
        axes = range(1, study.n_components + 1)
        return fields + [Field(f"{prefix}axis{axis}") for prefix in self.scored for axis in axes]

    def __call__(self, block: Block, labels: Array, fitted: bool) -> list[Array]:
        """Give the columns for rows with these clusters: new rows, or those that were `fitted`."""
        scorer = self.scorer
        columns: list[Array] = [scorer.log_densities(block)] if self.density else []
        columns += list(scorer.memberships(block).T) if self.memberships else []
        if self.classifies or self.expects:
            expected = scorer.expectations(
                block, np.where(scorer.usable(block), labels, -1) if fitted else None
            )
            if self.classifies:
                columns.append(
                    scoring.likeliest(expected) if fitted else scorer.classes(block, expected)
                )
            if self.expects:
                columns.extend(scorer.in_columns(expected).T)
        for index in range(len(self.scored)):
            columns.extend(scorer.scores(block, index, labels).T)
        return columns
