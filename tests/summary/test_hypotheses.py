"""Without a `null`, size and power are told apart only where the truth shows which is which."""

import numpy as np
import pytest
from scipy import stats

from simstudy import Estimate
from simstudy.report.findings import findings
from simstudy.report.verdict.ranking import rank
from tests.summary.studies import mean, run, study


def scaled(rng, size, ratio, n):
    return rng.normal(0, np.sqrt(ratio), (size, n))


def chi_square(data, n):
    """Estimate a variance, and test whether it is 1."""
    ratio = (data**2).mean(axis=-1)
    return Estimate(ratio, 2 * ratio**2 / n, p=stats.chi2.sf(n * ratio, n))


def ratios(estimator=chi_square, **changes):
    parts = {"factors": {"ratio": [1, 2], "n": [10, 20]}, "generate": scaled, "truth": lambda ratio: ratio}
    return study({"test": estimator}, **parts | changes)


@pytest.mark.parametrize("keep", ["first", "none"])
def test_p_values_of_a_ratio_are_not_averaged_over_its_values(keep, tmp_path):
    results = run(ratios(keep=keep), tmp_path)
    overall = results.summary("rejection", by="estimator")
    assert np.isnan(overall["value"].item()) and "Give the study the argument null" in overall.attrs["notes"]
    table = results.table(measures="rejection")
    power = np.mean([100 * stats.chi2.sf(stats.chi2.isf(0.05, n) / 2, n) for n in (10, 20)])
    assert table.to_frame()["rejection", "value"].tolist() == pytest.approx([5, power], abs=5)
    assert "Give the study the argument null" in " ".join(table.notes)


@pytest.mark.slow
def test_the_report_asks_for_the_null_and_gives_no_power(tmp_path):
    text = (run(ratios(), tmp_path).report(tmp_path / "report").parent / "README.md").read_text("utf-8")
    assert "size cannot be told from power until the study's argument null says" in text
    assert "Power" not in text and "taken to hold" not in text and "figures/power.svg" in text


def test_a_test_from_an_interval_is_of_zero(tmp_path):
    results = run(ratios(lambda data: mean(data**2)), tmp_path)
    by_cell = results.summary("rejection")["value"]
    assert results.summary("rejection", by="estimator")["value"].item() == pytest.approx(by_cell.mean())


def test_each_target_is_looked_at_separately(tmp_path, monkeypatch):
    def three(data, n):
        found = chi_square(data, n)
        values = {"ratio": found.value, "excess": found.value - 1, "constant": 0.5 + data.mean(axis=-1)}
        return Estimate(values, p=dict.fromkeys(values, found.p))

    truth = {"truth": lambda ratio: {"ratio": ratio, "excess": ratio - 1, "constant": 0.5}}
    results = run(ratios(three, **truth), tmp_path)
    powers = {r.target: r.overall.figures["value"].item() for r in rank(results) if r.is_of_tests}
    assert np.isnan(list(powers.values())).tolist() == [True, False, False]
    monkeypatch.setattr("simstudy.report.findings.exhibit", lambda *arguments: [])
    assert "for ratio: size cannot be told from power" in findings(results, rank(results)).blocks[1]
