"""A block's nonrespondents and respondents as two flat lists, so that imputation touches only the gaps."""

import numpy as np

from simstudy.kernels import kernel
from simstudy.survey.data import SurveyData


class Recipients:
    """Get it from `data.shared(Recipients)`. Lists go replicate after replicate, each in order of x.

    Attributes:
        at: Each recipient's position in the flattened block; `x` is its x.
        starts: Where each replicate's recipients begin in their list, and where the last one's end.
            Likewise `donor_starts` in the list of donors, whose values are `donor_x` and `donor_y`.
    """

    def __init__(self, data: SurveyData) -> None:
        self.donor_starts = np.append(0, data.respondents.cumsum())
        self.starts = data.n * np.arange(len(self.donor_starts)) - self.donor_starts
        lists = _listed(data.responded, data.x_or_zero, data.y_or_zero, int(self.donor_starts[-1]))
        self.at, self.x, self.donor_x, self.donor_y = lists

    def donated(self, donors: np.ndarray) -> np.ndarray:
        """The y at these positions among the donors. In a replicate with too few, any number will do."""
        return self.donor_y.take(donors, mode="clip") if len(self.donor_y) else np.zeros(donors.shape)

    def completed(self, data: SurveyData, imputed: np.ndarray) -> np.ndarray:
        """y, of (sample, response, unit), with each recipient's imputed value in its place."""
        completed = data.y_or_zero.copy()
        completed.reshape(-1)[self.at] = imputed
        return completed


@kernel
def _listed(responded: np.ndarray, x: np.ndarray, y: np.ndarray, donors: int) -> tuple[np.ndarray, ...]:
    """Every unit is written to both lists, and only its own list moves on: that needs no branch."""
    recipients = responded.size - donors
    at, recipient_x = np.empty(recipients + 1, np.intp), np.empty(recipients + 1)
    donor_x, donor_y = np.empty(donors + 1), np.empty(donors + 1)
    position = donor = 0
    for s in range(responded.shape[0]):
        for r in range(responded.shape[1]):
            for k in range(responded.shape[2]):
                d, j, own_x = np.uintp(donor), np.uintp(position - donor), x[s, 0, k]
                donor_x[d], donor_y[d], at[j], recipient_x[j] = own_x, y[s, r, k], position, own_x
                position, donor = position + 1, donor + responded[s, r, k]
    return at[:-1], recipient_x[:-1], donor_x[:-1], donor_y[:-1]
