"""Generalized least squares for every replicate of a block.

`regressors` have the axes (sample, 1 or response, regressor, unit).
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from simstudy.kernels import kernel
from simstudy.survey.arithmetic import row, weighted_dot
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.class_fit import classes_of
from simstudy.survey.fits.fit import Fit, column_faults, expanded, has_labels
from simstudy.survey.frame import Frame
from simstudy.survey.treated import Causes

COLLINEAR = "the respondents' auxiliaries are collinear"
_COLLINEAR = 2e-10
"""A regressor is collinear if the others explain all but this share of its sum of squares."""


class LinearModel:
    """The model y = z′β + ε, with V(ε) in proportion to c = z′λ. Get it through `data.shared`.

    With an intercept, the `regressors` z are centred, and `lam` is the λ that goes with the centred ones.
    A column of labels gives an indicator of each label but the first. If a sample lacks some labels, their
    indicators add nothing; `spare` counts those, so that they are not mistaken for collinearity.
    """

    def __init__(
        self, data: SurveyData, auxiliaries: tuple[str, ...], intercept: bool, lam: tuple[float, ...]
    ) -> None:
        constant = [[np.ones(1)]] if intercept else []
        terms = constant + [expanded(data, name, first=1) for name in auxiliaries]
        columns, by_column = [c for term in terms for c in term], np.repeat(lam, list(map(len, terms)))
        self.regressors, self.centres = centred(
            columns, np.broadcast_shapes(data.weights.shape, *map(np.shape, columns)), intercept
        )
        self.lam = np.broadcast_to(by_column.astype(float), self.centres.shape).copy()
        self.lam[..., 0] += self.centres @ by_column
        self.c = combined(self.regressors, self.lam)
        self.weights = data.weights / self.c
        self.labelled = [name for name in auxiliaries if has_labels(data, name)]
        self.spare = inverse_gram(self.regressors, data.weights)[1] if self.labelled else 0


def regressor_faults(frame: Frame, auxiliaries: tuple[str, ...], intercept: bool = True) -> Iterator[str]:
    """Why no sample of this frame could be regressed on these auxiliaries."""
    if faults := list(column_faults(frame, auxiliaries)):
        yield from faults
        return
    everyone = np.ones((1, 1, frame.size))
    constant = [everyone] if intercept else []
    columns = constant + [c for name in auxiliaries for c in expanded(frame, name, first=1)]
    if inverse_gram(centred(columns, everyone.shape, intercept)[0], everyone)[1].any():
        yield "an auxiliary is constant, or a combination of the others. Leave it out."


def centred(
    columns: list[np.ndarray], shape: tuple[int, ...], intercept: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the regressors and their centres. Centring saves digits when an auxiliary is far from 0."""
    regressors, centres = np.empty((*shape[:2], len(columns), shape[2])), np.zeros((*shape[:2], len(columns)))
    for j, column in enumerate(columns):
        if intercept and j:
            centres[..., j] = column.mean(axis=-1, dtype=float)
        np.subtract(column, centres[..., j, None], out=regressors[:, :, j])
    return regressors, centres


class RegressionFit(Fit):
    """z′B, where B weights each respondent by w·`expansion`/c.

    `expansion` is 0 for nonrespondents. A regressor that is `dependent` on earlier ones is left out.
    """

    shares_are_checked = False

    def __init__(self, data: SurveyData, model: LinearModel, expansion: np.ndarray) -> None:
        self.model, self.regressors, self.c, self.expansion = model, model.regressors, model.c, expansion
        self._responded, self._weights, self._m = data.responded, data.weights, data.respondents
        self._fit_weights, self._incomplete = model.weights * expansion, data.incomplete
        self._inverse, self.dependent = inverse_gram(model.regressors, self._fit_weights)
        self.collinear = self.dependent > model.spare

    def predict(self, values: np.ndarray) -> np.ndarray:
        return self._fitted(totals(self.regressors, self._fit_weights, values))

    def shares(self, coefficients: np.ndarray) -> np.ndarray:
        return self._expanded(self._of_recipients(coefficients))

    def shares_in(self, coefficients: np.ndarray) -> np.ndarray:
        """Like `shares`, for all sampled units: the s with Σ_s w·coefficient·z′B = Σ_r w s y."""
        return self._expanded(totals(self.regressors, self._weights * coefficients, np.ones_like(self.c)))

    @cached_property
    def leverage(self) -> np.ndarray:
        terms = range(self.regressors.shape[2])
        spread = sum(
            self.regressors[:, :, j] * combined(self.regressors, self._inverse[:, :, j]) for j in terms
        )
        return spread * self._fit_weights

    @property
    def no_variance(self) -> Causes:
        saturated = self._incomplete & (self._m <= self.regressors.shape[2] - self.model.spare)
        return {"no more respondents than regression coefficients": saturated}

    def _of_recipients(self, coefficients: np.ndarray) -> np.ndarray:
        return totals(self.regressors, self._weights * ~self._responded, coefficients)

    def _expanded(self, total: np.ndarray) -> np.ndarray:
        """The s with `total`′B = Σ_r w s y."""
        return self._fitted(total) * self.expansion / self.c

    def _fitted(self, right: np.ndarray) -> np.ndarray:
        return combined(self.regressors, times(self._inverse, right))


def least_squares(data: SurveyData, auxiliaries: tuple[str, ...]) -> RegressionFit:
    """The regression with an intercept and a constant error variance. Get it through `data.shared`."""
    model = data.shared(LinearModel, auxiliaries, True, (1.0,) + (0.0,) * len(auxiliaries))
    return RegressionFit(data, model, data.responded.astype(float))


def unfitted(data: SurveyData, auxiliaries: tuple[str, ...], for_population: bool = False) -> Causes:
    """The replicates in which the regression cannot predict for the whole sample, or for the population."""
    fit = data.shared(least_squares, auxiliaries)
    return {
        "no respondent": data.respondents == 0,
        **empty_labels(data, fit.model, for_population),
        COLLINEAR: fit.dependent > 0 if for_population else fit.collinear & data.incomplete,
    }


def empty_labels(data: SurveyData, model: LinearModel, for_population: bool = False) -> Causes:
    """The replicates in which a label that needs a prediction has no respondent."""
    found = {}
    for name in model.labelled:
        classes = data.shared(classes_of, name)
        present = classes.sums(data.responded) > 0
        if for_population:
            empty = present.sum(axis=-1) < len(data.classes(name)[0])
        else:
            empty = (~present & (classes.sums(data.missing) > 0)).any(axis=-1)
        found[f"a class of {name!r} has no respondent"] = empty
    return found


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each matrix by its vector."""
    return np.vecdot(matrices, vectors[..., None, :])


@kernel
def inverse_gram(regressors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(Σ w z z′)⁻¹, and the number of dependent regressors, whose rows and columns in it are 0."""
    samples, responses, p = weights.shape[0], max(weights.shape[1], regressors.shape[1]), regressors.shape[2]
    inverses, squares = np.empty((samples, responses, p, p)), np.empty(p)
    dependent = np.empty((samples, responses), np.intp)
    for s in range(samples):
        for r in range(responses):
            dependent[s, r] = invert_gram(row(regressors, s, r), row(weights, s, r), inverses[s, r], squares)
    return inverses, dependent


@kernel
def totals(regressors: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Σ w z × value for each regressor. `weights` must have the full shape of the block."""
    found = np.empty((weights.shape[0], weights.shape[1], regressors.shape[2]))
    for s in range(found.shape[0]):
        for r in range(found.shape[1]):
            for j in range(found.shape[2]):
                found[s, r, j] = weighted_dot(weights[s, r], row(regressors, s, r)[j], row(values, s, r))
    return found


@kernel
def combined(regressors: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """z′ × coefficients, for every unit."""
    samples, responses = len(regressors), max(regressors.shape[1], coefficients.shape[1])
    found = np.zeros((samples, responses, regressors.shape[3]))
    for s in range(samples):
        for r in range(responses):
            z, b = row(regressors, s, r), row(coefficients, s, r)
            for j in range(len(b)):
                coefficient = b[j]
                for k in range(z.shape[1]):
                    found[s, r, k] += coefficient * z[j, k]
    return found


def invert_gram(z: np.ndarray, w: np.ndarray, matrix: np.ndarray, squares: np.ndarray) -> int:
    """`inverse_gram` for one replicate, written into `matrix`. `squares` is scratch space."""
    for i in range(len(z)):
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = weighted_dot(w, z[i], z[j])
    return invert(matrix, squares)


def invert(matrix: np.ndarray, squares: np.ndarray) -> int:
    """Invert in place, by Gauss-Jordan steps. Return the number of dependent rows, which are set to 0."""
    p, dependent = len(matrix), 0
    for i in range(p):
        squares[i] = matrix[i, i]
    for i in range(p):
        per_pivot = 1 / matrix[i, i] if matrix[i, i] > _COLLINEAR * squares[i] else 0.0
        dependent += per_pivot == 0
        matrix[i, i] = 1.0
        for j in range(p):
            matrix[i, j] *= per_pivot
        for other in range(p):
            if other != i:
                factor, matrix[other, i] = matrix[other, i], 0.0
                for j in range(p):
                    matrix[other, j] -= factor * matrix[i, j]
    return dependent
