"""What studies measure, on B18's real nights and on a small simulated campaign."""

import numpy as np
import pytest

from edges_archive import Archive, ArchiveError
from edges_archive.release import figures
from tests.support import cli, columns, rows, value

OPTIMUM = {"fit.method": "optimum"}


@pytest.fixture(scope="module")
def nights(data, shared, tmp_path_factory):
    archive = Archive(tmp_path_factory.mktemp("studies") / "archive", create=True)
    figure_2 = shared / "cases" / "real" / "figure2_plotdata.csv"
    archive.ingest([data / "b18" / "nightly", figure_2], workers=1)
    archive.run("b18-nightly")
    archive.run("b18-nightly", name="optimum", settings=OPTIMUM)
    archive.run("b18-nightly", name="all", skip=["night_rms"])
    return archive


def test_the_recovered_fraction_is_the_rise_of_the_fitted_depth(nights):
    signal = {"amplitude_k": 0.1, "centre_mhz": 78.33, "width_mhz": 18.73}
    (row,) = nights.inject("optimum", after="night_rms", settings=signal).table.to_pylist()
    assert row["recovered_fraction"] == pytest.approx(
        (row["amplitude_k"] - 0.54369) / 0.1, abs=1e-3
    )
    assert row["recovered_fraction"] == pytest.approx(1.17, abs=0.005)
    assert row["spectrum_fraction"] == pytest.approx(0.989, abs=0.001)


@pytest.mark.parametrize("signal", [{"centre_mhz": 78e6}, {"centre_mhz": 780}, {"amplitude_k": 0}])
def test_a_signal_that_the_spectrum_cannot_show_is_refused(nights, signal):
    with pytest.raises(ArchiveError, match=r"centre|nearly zero"):
        nights.inject("optimum", settings=signal, name="unseen")
    assert not rows(nights, "FROM runs WHERE run LIKE 'unseen%'")


def test_the_cuts_bias_the_depth_low(nights, tmp_path):
    """The targets are another program's 60 draws, whose means are uncertain as ours are."""
    plot = tmp_path / "bias.png"
    cli("bias", nights.path, "b18-nightly", "--draws", 30, "--name", "bias", "--plot", plot)
    found = columns(nights, "FROM variations WHERE run = 'bias' ORDER BY position")
    assert found["part"].tolist() == ["all cuts", "night_rms alone", "night_rfi alone", "no cuts"]
    assert found["n_nights"][-1] == 136
    error_k = found["amplitude_error_k"] * np.sqrt(1 + 30 / 60)
    assert (abs(found["amplitude_k"] - [0.535, 0.566, 0.583, 0.605]) < 3 * error_k).all()
    scatter = "SELECT stddev(amplitude_k) FROM bias_draws WHERE run = 'bias' AND part = 'all cuts'"
    assert value(nights, scatter) == pytest.approx(0.012, abs=0.004)
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_diff_counts_both_spectra_of_one_date_and_draws_three_panels(nights, tmp_path):
    shown = cli("diff", nights.path, "b18-nightly", "all", "--plot", tmp_path / "diff.png").stdout
    assert "Nights gained (76)" in shown
    assert "2016-10-04T20:19:33, 2016-10-04T22:13:22" in shown
    assert "76 nights, in b18-nightly@1: night_rms" in shown
    assert (tmp_path / "diff.png").read_bytes().startswith(b"\x89PNG")
    panels = figures.comparison(nights, "b18-nightly", "all").axes
    drawn_mk = panels[2].lines[0].get_ydata()
    change_mk = nights.diff("b18-nightly", "all").change_mk
    assert (len(panels), np.sqrt(np.mean(drawn_mk**2))) == (
        3,
        pytest.approx(change_mk["residual_rms"]),
    )
    refused = cli("diff", nights.path, "all", "all", "--plot", nights.path / "x.png", status=1)
    assert "archive" in refused.stderr


def test_two_spectra_of_one_date_are_left_out_one_at_a_time(nights):
    nights.run("all", name="few", where="night BETWEEN '2016-10-03' AND '2016-10-04'")
    table = nights.jackknife("few", leave_one_out=True).table
    assert table["part"].to_pylist() == ["2016-10-03", "2016-10-04T20:19:33", "2016-10-04T22:13:22"]
    assert table["n_nights"].to_pylist() == [2, 2, 2]


def test_the_default_run_is_case_p8_of_b18s_second_figure(nights):
    """Case H2 was fitted from 60 MHz, and differs from B18's own first figure by 13.98 mK."""
    labels = figures.published_profiles(nights, "b18-nightly").legends[0].get_texts()
    gaps_mk = {text.get_text()[:2]: float(text.get_text()[4:-3]) for text in labels}
    assert (gaps_mk.pop("P8"), gaps_mk.pop("H2")) == (0.0, 14.0)
    assert len(gaps_mk) == 5
    assert min(gaps_mk.values()) > 30


def test_resampled_nights_get_their_own_noise(tiny):
    tiny.run("tiny", name="noise", settings={"fit.noise": "nights"})
    tiny.jackknife("noise", leave_one_out=True, name="each")
    query = "SELECT avg(error_k) FROM night_noise WHERE run = '{}'"
    whole, part = (value(tiny, query.format(run)) for run in ("noise", "each/2016-09-01"))
    assert whole == pytest.approx(0.1 / np.sqrt(4 * 22), rel=0.1)
    assert part == pytest.approx(0.1 / np.sqrt(3 * 22), rel=0.1)


@pytest.mark.parametrize(
    "make",
    [
        lambda archive: archive.jackknife("tiny", bootstrap=3, name="study"),
        lambda archive: archive.sweep("tiny", {"night_rms.threshold": [1e-6, 1]}, name="study"),
        lambda archive: archive.inject(
            "tiny", after="average", settings={"through": []}, name="study"
        ),
        lambda archive: archive.bias("tiny", draws=2, name="study"),
    ],
    ids=["bootstrap", "sweep", "injection", "bias"],
)
def test_a_study_reproduces_with_all_its_runs(tiny, make):
    study = make(tiny)
    outcome = tiny.reproduce("study", workers=1)
    assert {one.verdict for one in outcome.products} == {"identical"}
    assert {"average", "fit"} < {one.step for one in outcome.products}
    assert outcome.products[-1].step in ("jackknife", "sweep", "inject", "bias")
    assert "<table>" in study._repr_html_()


def test_a_changed_comparison_does_not_reproduce(tiny, monkeypatch):
    tiny.jackknife("tiny", leave_one_out=True, name="study")
    monkeypatch.setattr("edges_archive.analysis.pipeline._studies.compare.rms", lambda _: 1.0)
    assert not tiny.reproduce("study", workers=1).ok


def test_studies_keep_their_parents_flags_and_diff_gives_the_reason(tiny, tmp_path):
    recipe = tmp_path / "flagged.toml"
    recipe.write_text('include = "tiny.toml"\n[manual_flags]\n')
    tiny.run(recipe, workers=1)
    tiny.flag(reason="storm <b>", nights=["2016-09-02"], by="observer")
    tiny.run(recipe, workers=1)
    found = tiny.diff("flagged@1", "flagged@2")
    assert found.nights_lost == ("2016-09-02",)
    assert "storm <b>" in found.reasons["2016-09-02"]
    assert found.flags_gained[0].endswith("storm <b> (by observer)")
    assert "storm &lt;b&gt;" in found._repr_html_()
    for run, count in (("flagged@1", 4), ("flagged@2", 3)):
        table = tiny.jackknife(run, leave_one_out=True).table
        assert table["n_nights"].to_pylist() == [count - 1] * count


def test_a_run_that_combines_others_can_be_split_and_resampled(tiny, tmp_path):
    tiny.run("tiny", name="early", where="night < '2016-09-03'")
    tiny.run("tiny", name="late", where="night >= '2016-09-03'")
    recipe = tmp_path / "both.toml"
    recipe.write_text(
        "[select]\nfrom = 'run_nights'\nwhere = \"run IN ('early', 'late')\"\n"
        "[average_nights]\nview = 'final_spectra'\n[fit]\n"
    )
    tiny.run(recipe)
    assert tiny.jackknife("both", by="run").table["n_nights"].to_pylist() == [2, 2]
    assert tiny.jackknife("both", leave_one_out=True).table["n_nights"].to_pylist() == [3] * 4
    found = tiny.diff("early", "both")
    assert (found.nights_gained, found.nights_lost) == (("2016-09-03", "2016-09-04"), ())


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"skip": ["night_rms"]}, {}, "has no cut"),
        ({"skip": ["fit"]}, {}, "fits no depth"),
        ({}, {"settings": {"amplitude": 1}}, "did you mean 'amplitude_k'"),
        ({}, {"settings": {"period_mhz": 10}}, "has no effect"),
        ({}, {"settings": {"centre_mhz": 78e6}}, "nearly zero"),
        ({}, {"settings": {"width_mhz": "wide"}}, "wide"),
        ({}, {"max_rms_k": 1e-6}, "raise the limit"),
        ({}, {"draws": 1}, "at least two draws"),
    ],
)
def test_a_bias_with_no_meaning_is_refused(tiny, change, arguments, message):
    tiny.run("tiny", name="varied", **change)
    with pytest.raises(ArchiveError, match=message):
        tiny.bias("varied", **arguments)
