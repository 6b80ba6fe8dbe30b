"""A store of the release is refused where its results were wrong, and only there."""

import pytest

from simstudy.store.records import parts_of
from simstudy.survey import PPS, SRSWOR, Mean, MultipleRatio, Ratio, Regression, Stratified, Survey, Uniform
from simstudy.survey.populations.own import GivenPopulation
from tests.survey.planned import businesses

RELEASED = {"resampled": "f8fc9338e40b89b0c8292708", "normal": "86f9d6fd8dbfd46e4c99cab2"}
"""The fingerprints that commit 31adc51 stored for `MultipleRatio(residuals=...)`."""
FRAME = businesses()
EQUAL, UNEQUAL = Stratified("size", 30), Stratified("size", 30, "neyman")


@pytest.mark.parametrize("residuals", RELEASED)
@pytest.mark.parametrize(
    ("design", "was_wrong"),
    [(SRSWOR(30), False), (EQUAL, False), (UNEQUAL, True), ({"a": SRSWOR(30), "b": PPS(30)}, True)],
)
def test_multiple_ratio_imputation(design, was_wrong, residuals):
    survey = Survey(
        "s",
        populations={"p": GivenPopulation(FRAME.x, FRAME.y, "", FRAME.columns)},
        design=design,
        mechanisms={"m": Uniform()},
        rates=[0.3],
        estimators={"e": MultipleRatio(residuals=residuals)},
        samples=5,
    )
    found = parts_of(survey.study(), format_1=())["estimator"]["e"]["fingerprint"]
    assert (found != RELEASED[residuals]) == (was_wrong and residuals == "resampled")


@pytest.mark.parametrize(("base", "was_wrong"), [(Ratio, True), (Regression, True), (Mean, False)])
def test_a_subclass_whose_completed_was_ignored(base, was_wrong):
    """The release stored the fingerprint of the estimator as its user made it."""

    class Hundred(base):
        def completed(self, data, rng):
            return 100 + 0 * data.x

    survey = Survey(
        "s",
        populations={"p": GivenPopulation(FRAME.x, FRAME.y, "", FRAME.columns)},
        design=SRSWOR(30),
        mechanisms={"m": Uniform()},
        rates=[0.3],
        estimators={"e": Hundred()},
        samples=5,
    )
    study = survey.study()
    found, released = (
        parts_of(each, format_2=True)["estimator"]["e"]["source"]
        for each in (study, study.replace(estimators=survey.estimators))
    )
    assert (found != released) == was_wrong
