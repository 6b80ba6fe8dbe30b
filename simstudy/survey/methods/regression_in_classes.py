"""Regression imputation within classes, and with a drawn residual added to each prediction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.kernels import kernel
from simstudy.survey.arithmetic import Classes, choose, quotient, row
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.class_fit import NO_DONOR
from simstudy.survey.fits.fit import Fit
from simstudy.survey.fits.regression_fit import COLLINEAR, LinearModel, invert, times
from simstudy.survey.methods.imputed import Predicted
from simstudy.survey.methods.mean import donated
from simstudy.survey.treated import Causes, Variable
from simstudy.survey.variances.linearized import drawn_variance, missed_scatter, reverse_variance


class ClassRegressionFit(Fit):
    """A regression of its own in each class. A class needs only the regressors that vary within it."""

    shares_are_checked = False

    def __init__(self, data: SurveyData, model: LinearModel, classes: Classes, expansion: np.ndarray) -> None:
        self._c, self._classes, self._z = model.c, classes, np.moveaxis(model.regressors, 2, 0)
        self._expansion, self._fit_weights = expansion, model.weights * expansion
        self._weights_o = data.weights * ~data.responded
        self._inverse, self._rank = self._inverse_gram(self._fit_weights)
        self._donors, self._in_need = classes.sums(data.responded), classes.sums(data.missing) > 0
        self._rank_needed = self._inverse_gram(model.weights)[1]

    @property
    def failed(self) -> Causes:
        return {
            NO_DONOR: self._in_any(self._donors == 0),
            f"{COLLINEAR} in a class": self._in_any(self._rank < self._rank_needed),
        }

    def predict(self, values: np.ndarray) -> np.ndarray:
        return self._fitted(self._fit_weights * values)

    def shares(self, coefficients: np.ndarray) -> np.ndarray:
        return self._fitted(self._weights_o * coefficients) * self._expansion / self._c

    @cached_property
    def leverage(self) -> np.ndarray:
        return self._fit_weights * sum(
            z * self._combined(self._inverse[..., j]) for j, z in enumerate(self._z)
        )

    @property
    def no_variance(self) -> Causes:
        saturated = self._in_any(self._donors <= self._rank)
        return {"a class has no more respondents than regression coefficients": saturated}

    def _in_any(self, condition: np.ndarray) -> np.ndarray:
        return (condition & self._in_need).any(axis=-1)

    def _totals(self, values: np.ndarray) -> np.ndarray:
        """Of (sample, response, class, regressor)."""
        return np.stack([self._classes.sums(values, z) for z in self._z], axis=-1)

    def _combined(self, coefficients: np.ndarray) -> np.ndarray:
        return np.add.reduce([self._classes.spread(coefficients[..., j], z) for j, z in enumerate(self._z)])

    def _fitted(self, values: np.ndarray) -> np.ndarray:
        return self._combined(times(self._inverse, self._totals(values)))

    def _inverse_gram(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gram = np.stack([self._totals(weights * z) for z in self._z], axis=-1)
        inverses, ranks = _inverted(gram.reshape(-1, *gram.shape[-2:]))
        return inverses.reshape(gram.shape), ranks.reshape(gram.shape[:-2])


@dataclass(frozen=True, eq=False)
class Residuals:
    """The respondents' residuals in units of `scale`, centred in each class under `weights`."""

    data: SurveyData
    predicted: np.ndarray
    scale: np.ndarray
    classes: Classes
    weights: np.ndarray
    """0 for nonrespondents."""

    @cached_property
    def standardized(self) -> np.ndarray:
        return self.centred((self.data.y_or_zero - self.predicted) / self.scale)

    def completed(self, rng: np.random.Generator) -> np.ndarray:
        drawn = donated(self.data, self.standardized, self.weights, self.classes, rng)
        return self.data.completed_with(self.predicted + self.scale * drawn)

    def centred(self, values: np.ndarray) -> np.ndarray:
        return (values - self.per_donor(self.classes.sums(self.weights, values))) * self.data.responded

    def per_donor(self, by_class: np.ndarray) -> np.ndarray:
        """Each unit's entry of an array by class, over the weight of its class's respondents."""
        return self.classes.spread(quotient(by_class, self.classes.sums(self.weights)))

    def below(self, threshold: np.ndarray | float, carried: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the linearized variance of a proportion needs to know about the drawn residuals.

        The first result is each nonrespondent's chance of getting a value up to `threshold`. The second is
        each respondent's part in those chances: the sum of `carried` over the nonrespondents whom its
        residual would put below the threshold, centred within its class.
        """
        responded, codes = self.data.responded, self.classes.codes
        keys = choose(responded, self.standardized, (threshold - self.predicted) / self.scale)
        order, per_weight = np.argsort(keys, axis=-1), self.per_donor(np.ones((1, 1, self.classes.count)))
        chances = _running_sums(order, self.weights, codes, self.classes.count) * per_weight
        parts = _running_sums(order[..., ::-1], carried, codes, self.classes.count) * per_weight
        return chances, self.centred(parts)


class Perturbed(Predicted):
    """Each imputed value is a prediction, plus a residual drawn from the respondents of its class."""

    are_predictions = False

    def __init__(self, pool: Residuals, fit: Fit, failed: Causes, rng: np.random.Generator) -> None:
        super().__init__(pool.data, fit, failed=failed)
        self.pool, self.completed = pool, {"y": pool.completed(rng)}

    def _linearized(self, variable: Variable, y: np.ndarray) -> np.ndarray:
        data, values = self.data, variable.h(y)
        if variable.threshold is None:
            shares, mean = self.fit.shares(variable.domain), self._predicted
            influence, missed = shares * self._residuals, missed_scatter(data, shares, self._residuals)
        else:
            carried = data.weights * variable.domain * ~data.responded
            mean, parts = self.pool.below(variable.threshold, carried)
            slopes = variable.domain * self._indicator_slope(y, variable.threshold)
            influence, missed = parts + self._through_the_fit(slopes), np.vecdot(carried, mean * (1 - mean))
        expected = choose(data.responded, values, mean)
        rest = missed + drawn_variance(data, variable.domain * (values - expected))
        return reverse_variance(data, variable.domain * expected - variable.offset, influence, rest)

    def _through_the_fit(self, slopes: np.ndarray) -> np.ndarray:
        """A respondent's influence through the predictions, less that through centring the residuals."""
        data, pool = self.data, self.pool
        shift = pool.per_donor(pool.classes.sums(data.weights * slopes * pool.scale, ~data.responded))
        return (self.fit.shares(slopes) - shift / pool.scale) * self._residuals


@kernel
def _running_sums(order: np.ndarray, values: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    """For each unit, the sum of the values of its class that come before it in `order`."""
    found = np.empty(order.shape)
    for s in range(order.shape[0]):
        for r in range(order.shape[1]):
            sums, code = np.zeros(count), row(codes, s, r)
            for k in order[s, r]:
                found[s, r, k] = sums[code[k]]
                sums[code[k]] += values[s, r, k]
    return found


@kernel
def _inverted(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    inverses, ranks, squares = matrices.copy(), np.empty(len(matrices), np.intp), np.empty(matrices.shape[1])
    for i in range(len(matrices)):
        ranks[i] = len(squares) - invert(inverses[i], squares)
    return inverses, ranks
