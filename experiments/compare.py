"""Run one of the study files here, and set the figures in published/ beside their bands over its draws.

python experiments/compare.py larbi2024 [--samples 1000]
"""

import argparse
from pathlib import Path

import pandas as pd

import simstudy
from simstudy.papers.paper import band

HERE = Path(__file__).parent


def comparison(name, results):
    """Each published figure, the mean of ours over the draws, and the band of those draws."""
    published = pd.read_csv(HERE / "published" / f"{name}.csv", dtype=str, comment="#")
    ours = {measure: results.summary(measure)["value"] for measure in published["measure"].unique()}
    rows = []
    for labels in published.to_dict("records"):
        printed, measure = labels.pop("published"), labels.pop("measure")
        draws = ours[measure].sel(labels).to_numpy().ravel()
        low, high = band(draws, printed)
        rows.append({"ours": draws.mean(), "low": low, "high": high, "inside": low <= float(printed) <= high})
    return published.join(pd.DataFrame(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=sorted(path.stem for path in HERE.glob("published/*.csv")))
    parser.add_argument("--samples", type=int, help="in each draw, instead of the file's")
    arguments = parser.parse_args()
    study = simstudy.load_study(HERE / f"{arguments.name}.toml")
    found = comparison(
        arguments.name, simstudy.run(study.replace(samples=arguments.samples or study.samples))
    )
    print(found.to_string(index=False, float_format="{:.4g}".format))
    print(f"{found['inside'].sum()} of {len(found)} published figures lie inside their bands.")
