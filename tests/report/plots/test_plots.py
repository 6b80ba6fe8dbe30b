import io
import itertools
import xml.etree.ElementTree as ET

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from simstudy import InputError
from simstudy.report.plots import style
from simstudy.report.plots.style import looks
from tests.summary import studies
from tests.summary.studies import HOSTILE

DRAW = {
    "trust": lambda plot: plot.trust(),
    "cost": lambda plot: plot.cost(),
    "lines": lambda plot: plot.lines("coverage", "mechanism", "n"),
    "lollipop": lambda plot: plot.lollipop("bias", "n"),
    "heatmap": lambda plot: plot.heatmap("bias", columns=["mechanism", "n"]),
    "nested_loop": lambda plot: plot.nested_loop("rmse"),
    "zip": lambda plot: plot.zip(),
    "distributions": lambda plot: plot.distributions(),
    "convergence": lambda plot: plot.convergence("coverage"),
}


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    name = "A long label for ratio imputation within classes, with correction"
    estimators = {f"{name} {index}": studies.shifted(index / 50) for index in range(15)}
    factors = {"mechanism": [f"Large businesses refuse more often, variant {c}" for c in "ABC"], "n": [5, 20]}
    return studies.run(
        studies.study(estimators, factors=factors, samples=60), tmp_path_factory.mktemp("crowded")
    )


def marked(axes):
    return [line for line in axes.lines if line.get_marker() not in ("", "None")]


@pytest.mark.parametrize("name", DRAW)
def test_labels_stay_text(hostile, name):
    DRAW[name](hostile.plot).savefig(buffer := io.BytesIO(), format="svg")
    texts = {element.text for element in ET.fromstring(buffer.getvalue()).findall(".//{*}text")}
    assert set(HOSTILE) <= texts


@pytest.mark.parametrize("name", DRAW)
@pytest.mark.parametrize("narrow", [False, True])
def test_no_text_is_clipped_or_overlaps(crowded, name, narrow, monkeypatch):
    figure, boxes, draw = DRAW[name](crowded.plot.narrow if narrow else crowded.plot), {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            boxes[text] = text.get_window_extent(renderer).padded(-1)

    monkeypatch.setattr(Text, "draw", record)
    FigureCanvasAgg(figure).draw()
    assert len(boxes) > 15
    assert (figure.get_figwidth() < 3.7) == narrow
    assert [t for t, box in boxes.items() if figure.bbox.count_contains(box.corners()) < 4] == []
    assert [(a, b) for a, b in itertools.combinations(boxes, 2) if boxes[a].overlaps(boxes[b])] == []


def test_lines_show_the_summary_its_band_and_the_nominal_level(means):
    (axes,) = means.plot.lines("coverage", "n").axes
    expected = means.summary("coverage").sel(estimator="mean").squeeze()
    assert len(marked(axes)) == 2  # the median has no interval
    np.testing.assert_array_equal(marked(axes)[0].get_ydata(), expected["value"])
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert band.min() == pytest.approx(float((expected["value"] - 2 * expected["mcse"]).min()))
    assert list(axes.lines[-1].get_ydata()) == [95, 95]
    assert axes.get_ylabel() == "Coverage (%)"


def test_an_estimator_keeps_its_look_under_filters(means):
    def look(figure):
        line = marked(figure.axes[0])[-1]
        return line.get_color(), line.get_marker()

    plot, alone = means.plot, {"estimator": "shifted"}
    figures = [plot.lines("bias", "n"), plot.lollipop("coverage"), plot.nested_loop("bias", where=alone)]
    figures += [plot.distributions(where=alone), plot.convergence("bias", where=alone)]
    assert len(set(map(look, figures))) == 1
    assert len({(entry["color"], entry["marker"]) for entry in looks(range(100)).values()}) == 100


@pytest.mark.parametrize("measure", ["rrmse", "coverage", "variance_relative_bias"])
def test_convergence_ends_at_the_stored_figure(means, measure):
    where = {"n": 20, "estimator": "shifted"}
    (line,) = marked(means.plot.convergence(measure, where=where).axes[0])
    assert line.get_xydata()[-1] == pytest.approx([400, means.summary(measure, where=where)["value"].item()])


def test_the_zip_opens_at_the_coverage(means):
    where = {"n": 5, "estimator": "shifted"}
    segments = np.array(means.plot.zip(where=where).axes[0].collections[0].get_segments())
    covers = (segments[:, 0, 0] <= 0) & (segments[:, 1, 0] >= 0)
    assert 100 * covers.mean() == pytest.approx(means.summary("coverage", where=where)["value"].item())
    assert covers.tolist() == sorted(covers, reverse=True)


def test_the_heat_map_and_nested_loop_hold_each_cell(means):
    expected = means.summary("bias")["value"].squeeze().T
    np.testing.assert_array_equal(
        means.plot.heatmap("bias", columns="n").axes[0].images[0].get_array(), expected
    )
    steps = marked(means.plot.nested_loop("bias").axes[0])
    np.testing.assert_array_equal([line.get_ydata() for line in steps], expected)


def test_an_unfinished_store_draws_only_what_is_done(unfinished):
    figure = unfinished.plot.lollipop("rmse", "n")
    assert [axes.get_title() for axes in figure.axes] == ["n = 5", "n = 20"]
    assert "Incomplete" in figure.texts[-1].get_text()
    samples, bias = marked(unfinished.plot.convergence("bias").axes[0])[1].get_data()
    assert samples[np.isfinite(bias)].max() <= 200
    with pytest.raises(InputError, match="no selected cell"):
        unfinished.plot.zip(where={"n": 80})


def test_populations_and_response_curves(survey, means):
    (points,) = survey.plot.populations("convex-0.9").axes[0].lines
    np.testing.assert_array_equal(points.get_xydata(), survey.attachment("population/convex-0.9")[["x", "y"]])
    uniform, on_y = survey.plot.response(["M1", "M5"]).axes
    assert [line.get_ydata()[0] for line in uniform.lines] == pytest.approx([0.9, 0.8, 0.7, 0.6])
    assert on_y.get_xlabel() == "y"
    with pytest.raises(InputError, match="holds no population"):
        means.plot.populations()


@pytest.mark.parametrize(("ending", "start"), [("svg", b"<?xml"), ("pdf", b"%PDF"), ("png", b"\x89PNG")])
def test_saving_repeats_and_leaves_matplotlib_alone(means, tmp_path, ending, start):
    before = dict(mpl.rcParams.copy())
    for name in "ab":
        means.plot.lollipop("bias").savefig(tmp_path / f"{name}.{ending}")
    first, second = (path.read_bytes() for path in tmp_path.iterdir())
    assert first.startswith(start)
    assert first == second
    assert dict(mpl.rcParams.copy()) == before


def test_rounding_noise_in_the_layout_does_not_reach_the_figure():
    places = set()
    for noise in (0, 1e-14, -1e-14):
        figure, panels = style.panels("abcdef", xlabel="x", ylabel="y")
        figure.set_figheight(figure.get_figheight() + noise)
        figure.draw_without_rendering()
        places.add(tuple(axes.get_position().bounds for axes in panels))
    assert len(places) == 1


@pytest.mark.parametrize("name", ["lines", "heatmap", "zip"])
def test_a_report_draws_a_figure_once_and_gets_what_savefig_does(hostile, name):
    DRAW[name](hostile.plot).savefig(saved := io.BytesIO(), format="svg")
    figure, drawn = DRAW[name](hostile.plot), []
    figure.canvas.mpl_connect("draw_event", drawn.append)
    assert figure.to_bytes("svg") == saved.getvalue()
    assert len(drawn) == 1


def test_on_a_phone_every_panel_has_its_numbers_and_every_loop_its_levels(hostile):
    panels = hostile.plot.narrow.lollipop("bias", "mechanism").axes
    assert len(panels) > 2 and all(axes.get_xticklabels() for axes in panels)
    note = hostile.plot.narrow.nested_loop("rmse").texts[-1].get_text()
    assert all(level in note.replace("\n", " ") for level in hostile.manifest.labels["mechanism"])
