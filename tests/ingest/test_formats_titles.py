"""Other people's files: columns by their titles and units, and nothing that a file does not say."""

import numpy as np
import pytest

from edges_archive import BadFileError
from tests.ingest import formats_samples as samples
from tests.ingest.formats_support import parse, table

V2 = "[Version] 2.0\n# MHz S RI R 50\n"
TWO_PORTS = V2 + "[Number of Ports] 2\n[Two-Port Data Order] 21_12\n"


@pytest.fixture
def read(tmp_path):
    def read(name, text, **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return parse(tmp_path / name, **options)

    return read


@pytest.fixture(scope="module")
def cases(shared):
    return shared / "cases"


def reflection(parsed):
    rows = table(parsed, "reflections")
    return list(rows["freq_mhz"]), list(rows["re"] + 1j * rows["im"])


def quantity(parsed, name, view="s_parameters"):
    rows = table(parsed, view)
    values = rows["value"] if "value" in rows else rows["re"] + 1j * rows["im"]
    return values[rows["quantity"] == name]


def messages(parsed):
    return " ".join(message for _, message in parsed.problems)


def beam_export(titles, values):
    rows = [f"{values[0]},{phi},{theta},{values[1]}" for phi in (0, 120, 240) for theta in (0, 90)]
    return "\n".join([f"h [mm],Phi [deg],Theta [deg],{titles}", *rows, ""])


@pytest.mark.parametrize("name", ["pna_ant_db.csv", "ant_named_columns.txt"])
def test_sample_sweeps_with_titles(cases, name):
    freq_mhz, gamma = reflection(parse(cases / "made" / name))
    assert (freq_mhz, gamma) == ([50, 60], pytest.approx([0.1j, -0.1]))


@pytest.mark.parametrize(
    "text",
    [
        "imag,real,freq_mhz\n0.1,0,50\n",
        "Frequency (GHz)\tS11 (dB)\tPhase (deg)\n0.05\t-20\t90\n",
        "# f[kHz] phase[rad] |S11|\n50000 1.5707963267949 0.1\n",
        "freq MHz mag phase\n50 0.1 90\n",
        "Frequency  S11 Magnitude  S11 Phase\nHz  dB  deg\n5e7  -20  90\n",
        ",Freq (Hz),label,VSWR,ReS11,ImS11,note\n0,5e7,run one,1.22,0,0.1,\n",
        '"Freq [MHz]","dB(S(1,1)) []","ang_deg(S(1,1)) [deg]"\n50,-20,90\n',
        "freq;return loss (dB);angle (°)\n50,0;20,0;90,0\n",
        "freq,s21_re,s21_im,s11_re,s11_im\n50,0.9,0.2,0,0.1\n",
        "freq z_re z_im gamma_re gamma_im weight\n50 49 9.9 0 0.1 nan\n",
        "! DATA Freq,S11,S11 Phase\n! FREQ UNIT kHz\n! DATA UNIT dB,deg\nBEGIN\n5e4,-20,90\nEND\n",
        "BEGIN\nfreq,im,re\n50,0.1,0\nEND\n",
    ],
)
def test_a_sweep_is_read_by_its_titles(read, text):
    parsed = read("a.csv", text)
    assert reflection(parsed) == ([50], pytest.approx([0.1j]))
    assert parsed.problems == []


def test_a_titled_two_port(read):
    titles = ",".join(f"S{pair}({part})" for pair in (22, 12, 11, 21) for part in ("REAL", "IMAG"))
    parsed = read("a.csv", f"BEGIN CH1_DATA\nFreq(Hz),{titles}\n5e7,.2,0,.8,0,.1,0,.9,0\nEND\n")
    values = [quantity(parsed, name)[0] for name in ("s11", "s21", "s12", "s22")]
    assert values == [0.1, 0.9, 0.8, 0.2]


def test_the_sample_of_two_magnitudes_is_refused(cases):
    with pytest.raises(BadFileError, match="has no phase"):
        parse(cases / "made/fieldfox_ant_two_traces.csv")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "freq,S11 (dB)\n50,-20\n", "has no phase"),
        ("a.csv", "freq,return loss [dB]\n50,20\n", "has no phase"),
        ("a.csv", "freq,VSWR\n50,1.2\n", "S11 with its phase"),
        ("a.csv", "BEGIN\nFreq(Hz),S11(DB),S21(DB)\n5e7,-.6,-.7\nEND\n", "has no phase"),
        ("a.csv", "! DATA Freq,S11,S22\nBEGIN\n5e7,0.6,0.7\nEND\n", "has no phase"),
        ("a.csv", "! DATA UNIT dB\nBEGIN\n5e7,-.6,-.7\nEND\n", "has no phase"),
        ("a.csv", "BEGIN\n5e7,-.6\n6e7,-.7\nEND\n", "has no phase"),
        ("a.csv", "BEGIN\nFreq(Hz),S21(DB),S21(DEG)\n5e7,-1,9\nEND\n", "S11 with its phase"),
        ("a.csv", "freq,mag,phase\n50,0.1,1.5\n", "degrees or in radians"),
        ("a.csv", "freq,S11,phase\n50,-20,90\n", "if it is in dB, say so"),
        ("a.csv", "freq,re,im,re,im\n50,0,0.1,0,0.2\n", "could be the reflection"),
        ("a.csv", "freq,re,im\n50,0,0.1\n60,,0.1\n", "line 3: a cell is empty"),
        ("a.csv", "freq,re,im\n50,0,0.1\n60,0.1\n", "line 3: a row of 2 cells"),
        ("a.csv", "freq,re,im\nn/a,0,0.1\n60,0,0.1\n", "line 2: 'n/a' is not a number"),
        ("a.csv", "freq,re,im\n50,x,x\n60,0,0.1\n", "line 2: '50 x x' is not a row of numbers"),
        ("a.s2p", "# MHz S RI\n" + "50 0.1 0.2\n" * 3, "line 2: a row of 3 numbers, not 9"),
        ("a.s1p", V2 + "[Reference] fifty\n50 0.1 0\n", "Reference. must give"),
        ("loss.txt", "freq ground_loss antenna_loss\n50 0.01 0.02\n", "could be the loss"),
        ("loss.txt", "freq gain\n50 99.5\n", "put its unit in its title"),
        ("semi_rigid.txt", "f re_s22 im_s22 s21 re_s11 im_s11\n50 0 0 1 0 0\n", "not those of a"),
        ("b_75MHz.csv", beam_export("w [mm]", (520, 4)), "no column's title names a gain"),
        ("b_75MHz.csv", beam_export("GainTheta,GainLHCP", (5, "1,2")), "do not add up"),
        ("b_75MHz.csv", beam_export("re(rETheta) [V]", (5, 1)), "one part of a complex"),
        ("b_75MHz.csv", beam_export("Gain - w='1',Gain - w='2'", (5, "1,2")), "several designs"),
        ("b_75MHz.csv", beam_export("Gain", (5, 1)) + "6,0,0,2\n", "design variable is swept"),
        ("f.csv", "night,low_mhz,flagged\n2016:250,88,1\n", "both low_mhz and high_mhz"),
        ("f.csv", "low_mhz,high_mhz\n99,88\n", "low_mhz the lower"),
        ("f.csv", "low_mhz,high_mhz\n88e6,99e6\n", "not a frequency from"),
        ("f.csv", "from,to\n2016:251,2016:249\n", "ends before it starts"),
        ("f.csv", "where,reason\ntrue,all\n", "flag --where"),
        ("definition.yaml", "measurements: {1: {resistance_f: 5}}\n", "not 25 to 100 ohm"),
        ("definition.yaml", "include: {a: b}\n", "list of folders or files"),
        ("n.txt", "freq 50.0 K tantenna 9.0 K\n", "followed by the unit 'k'"),
        ("f.csv", "xTres1,freq,xTsky\n20,50,4000\n", "a row of 3 numbers, not 7"),
        ("n.txt", "freq 50.0 tantenna 9.0 K\nfreq 51.0 wt 1\n", r"wt 1' has no value labelled"),
    ],
    ids=lambda value: value[:30],
)
def test_what_a_file_leaves_open_is_refused(read, name, text, message):
    with pytest.raises(BadFileError, match=message) as refusal:
        read(name, text)
    assert " _ " not in str(refusal.value)


def assert_equals_scikit_rf(path):
    import skrf

    network, parsed = skrf.Network(str(path)), parse(path)
    freq_mhz, s11 = reflection(parsed)
    np.testing.assert_allclose(freq_mhz, network.f / 1e6)
    np.testing.assert_allclose(s11, network.s[:, 0, 0], atol=1e-15)
    if network.nports == 2:
        for name, (i, j) in {"s21": (1, 0), "s12": (0, 1), "s22": (1, 1)}.items():
            np.testing.assert_allclose(quantity(parsed, name), network.s[:, i, j])
    if parsed.metadata.get("reference_varies"):
        np.testing.assert_allclose(quantity(parsed, "z0_1"), network.z0[:, 0])
    else:
        ours = parsed.metadata.get("port_references_ohm", parsed.metadata["reference_ohm"])
        assert (network.z0 == ours).all()
    assert ("not to 50" in messages(parsed)) == (network.z0 != 50).any()


@pytest.mark.parametrize("name", ["ts2_reference75.s1p", "ts2_wrapped.s2p", "bare_option_line.s1p"])
def test_sample_touchstone_files_equal_scikit_rf(cases, name):
    assert_equals_scikit_rf(cases / "made" / name)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.s1p", "#\n75 0.5 1\n110 0.4 2\n"),
        ("a.s1p", "# MHz\n50 0.5 1\n"),
        ("a.s1p", "# MHz S RI\n50 0.1 0\n! Port Impedance 75 0\n60 0.1 0\n! Port Impedance 75 0\n"),
        ("a.s1p", "# MHz S RI\n50 0.1 0\n! Port Impedance70 1\n60 0.1 0\n! Port Impedance71 2\n"),
        ("a.s2p", "# MHz S RI R 50 75\n50 .1 0 .9 0 .8 0 .2 0\n"),
        ("a.s2p", "# MHz S RI R 50\n50 .1 0 .9 0 ! half\n.8 0 .2 0\n60 .1 0\n.9 0 .8 0 .2 0\n"),
        ("a.ts", TWO_PORTS + "[Reference]\n60\n75\n[Network Data]\n50 .1\n0 .9 0 .8 0 .2 0\n"),
        ("a.ts", V2 + "[Number of Ports] 2\n[Two-Port Data Order] 12_21\n[Matrix Format] Lower\n"
         "[Network Data]\n50 .1 0\n.9 0 .2 0\n"),
        ("a.ts", "[Version] 2.0\n# MHz Z RI\n[Number of Ports] 1\n[Reference] 20\n50 60 10\n"),
        ("a.ts", "[Version] 2.0\n# MHz Y RI\n[Number of Ports] 1\n50 0.01 0.002\n"),
    ],
    ids=range(10),
)  # fmt: skip
def test_touchstone_equals_scikit_rf(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert_equals_scikit_rf(tmp_path / name)


def test_a_sweep_with_fewer_rows_than_it_announces_says_so(read):
    parsed = read("a.s1p", V2 + "[Number of Frequencies] 3\n50 0.1 0\n")
    assert "not the number in the header" in messages(parsed)


def test_the_sample_beam_has_a_design_variable_first(cases):
    parsed = parse(cases / "made/hfss_variable.csv")
    assert table(parsed, "beams")["gain"][0, -1] == pytest.approx(4)
    assert "one polarisation" in messages(parsed)


@pytest.mark.parametrize(
    ("titles", "values"),
    [
        ("total_height [mm],GainTotal []", "7,5"),
        ("GainTheta,GainPhi", "4,1"),
        ("dB(RealizedGainLHCP) [],dB(RealizedGainRHCP) []", "6.0206,0"),
        ("GainPhi,AxialRatioValue,GainTotal", "1,9,5"),
        ("rETheta [V],rEPhi [mV]", "2,1000"),
        ("re(rETheta) [V],im(rETheta) [V],re(rEPhi) [V],im(rEPhi) [V]", "-2,0,0.6,0.8"),
        ("Abs(Theta)[dBi],Phase(Theta)[deg.],Abs(Phi)[dBi],Phase(Phi)[deg.]", "6.0206,9,0,9"),
        ("Power (dB)", "6.9897"),
    ],
)
def test_a_beam_is_its_total_or_the_sum_of_its_polarisations(read, titles, values):
    parsed = read("b_75MHz.csv", beam_export(titles, (520, values)))
    np.testing.assert_allclose(table(parsed, "beams")["gain"], 5, rtol=1e-6)
    assert parsed.problems == []


def test_a_far_field_of_fields_alone(read):
    header = "#Frequency: 5e7\n#No. of Theta Samples: 2\n#No. of Phi Samples: 2\n"
    titles = '# "Phi" "Theta" "Re(Etheta)" "Im(Etheta)" "Re(Ephi)" "Im(Ephi)"\n'
    rows = "".join(f"{phi} {theta} 1 -2 0 3\n" for phi in (0, 30) for theta in (0, 90))
    assert (table(read("b.ffe", header + titles + rows), "beams")["gain"] == 14).all()


def test_the_sample_loss_table(cases):
    parsed = parse(cases / "made/loss_four_columns.txt")
    assert (parsed.kind, table(parsed, "losses")["gain"][0]) == ("legacy_antenna_loss", 0.9957)


@pytest.mark.parametrize(
    "text",
    [
        "loss,freq\n0.01,50\n",
        "Freq [GHz],Loss [%],temperature [K]\n0.05,1,296\n",
        "# freq_hz loss_err loss_db\n5e7 0.3 0.043648054\n",
        "freq;S21 loss (dB)\n50;-0,043648054\n",
        "freq,efficiency\n50,0.99\n",
        "freq,model,gain [dB]\n50,wire,-0.043648054\n",
        "# frequency in kHz\n50000 0.01\n",
    ],
)
def test_a_loss_is_read_by_its_title_and_unit(read, text):
    parsed = read("ground_loss.csv", text)
    rows = table(parsed, "losses")
    assert (parsed.kind, rows["freq_mhz"], rows["gain"]) == ("loss_table", 50, pytest.approx(0.99))


def test_other_tables_follow_their_titles(read):
    spectrum = table(read("spe_hotr.txt", "# weight T[mK] freq\n1 3e5 50\n"), "averaged_spectra")
    assert [spectrum[name] for name in ("freq_mhz", "temperature_k", "weight")] == [50, 300, 1]
    models = read("m.txt", "# freq, lna_imag lna_real amb_real amb_imag\n50 0.2 0.1 0.3 0.4\n")
    assert (quantity(models, "receiver"), quantity(models, "ambient")) == (0.1 + 0.2j, 0.3 + 0.4j)
    titles = "f real(s22) imag(s22) real(s11) imag(s11) real(s12s21) imag(s12s21)"
    cable = read("c.txt", f"# {titles}\n50 0.02 0 0.01 0 0.9 0.1\n")
    assert (quantity(cable, "cable_s11"), quantity(cable, "cable_s12s21")) == (0.01, 0.9 + 0.1j)
    figure = read("f.csv", "Tres1 [mK],Frequency [MHz],Tsky [K]\n20,50,4000\n")
    assert quantity(figure, "t_res1_k", "imported_results") == 0.02
    volts = table(read("voltage.txt", "sweep volts[mV] hour\n0 1500 3\n"), "sweep_temperatures")
    assert volts["voltage_v"] == 1.5


def test_a_thermistor_log_follows_its_titles(read):
    header = samples.THERMISTOR_HEADER.replace("Load-thermistor (Ohm)", "Load-thermistor (kOhm)")
    row = samples.thermistor_row("11/25/2019,1:2:3", 10).replace("23.6578", "77")
    parsed = read("r.csv", f"{header.replace('Temp(C)', 'Temp(F)')}\n{row}\n")
    sensors = table(parsed, "sensors")
    assert table(parsed, "thermistor")["resistance_ohm"] == 10000
    assert sensors["value"][sensors["sensor"] == "room_temperature"] == 298.15


def test_the_sample_legacy_spectrum_has_no_time(cases):
    parsed = parse(cases / "made/longav_resid/spe0.txt")
    rows = table(parsed, "imported_spectra")
    assert (list(rows["temperature_k"]), rows["freq_mhz"][0]) == ([4000, 2500, 1700], 50)
    assert np.isnat(rows["night"]).all()
    assert "no stamp" in messages(parsed)


@pytest.mark.parametrize(
    ("row", "cycles"),
    [
        ("freq {} tantenna 900.5 K skymodel 9.0 K wt 1 2016:250:01:02:03", np.nan),
        ("freq {} tantenna 900.5 K wt 1 2016:250:01:02:03 500", 500),
        ("freq {} MHz wt 1 resid 0.1 K tantenna 900500 mK 2016:250:01:02:03 500 GHA 12.0", 500),
    ],
)
def test_legacy_rows_with_fewer_or_more_fields(read, row, cycles):
    parsed = read("n.txt", "".join(row.format(freq) + "\n" for freq in (50.0, 51.0)))
    rows = table(parsed, "imported_spectra")
    assert (list(rows["temperature_k"]), str(rows["night"][0])) == ([900.5] * 2, "2016-09-06")
    np.testing.assert_equal(rows["n_integrations"][0], cycles)
    assert parsed.problems == []


def test_other_legacy_rows_with_fewer_or_more_fields(read):
    residuals = read("spe0.txt", "freq 50.0 resid 0.02 K wt 1.0\n")
    assert quantity(residuals, "residual_k", "imported_results") == 0.02
    row = "freq 50.0 s11lna 0.1 0.2 sca 1.2 ofs 2.0 extra 7 tlnau 3.0 tlnac 4.0 tlnas 5.0\n"
    solved = table(read("specal.txt", row), "imported_calibrations")
    assert [solved[name] for name in ("t_ns_k", "t_unc_k", "weight")] == [1200, 3, 1]
    counted = read("sphot.txt", "50.0 300.0 1 77\n51.0 301.0 1\n52.0 302.0 0\n")
    assert counted.metadata == {"n_integrations": 77}
    assert "no weights" in messages(read("sphot.txt", "50.0 300.0\n51.0 301.0\n"))


def test_the_dicke_constants_are_kept_only_when_given(cases):
    path = cases / "made/low/spambient.txt"
    assert parse(path).options == {}
    assert parse(path, dicke_scale=(400, 300)).options == {"dicke_scale": [400, 300]}


def test_figure_2(cases):
    parsed = parse(cases / "real/figure2_plotdata.csv")
    at = list(table(parsed, "imported_results")["freq_mhz"]).index(72.668457)
    names = ("h1_t_21_k", "p8_t_21_k", "p8_weight")
    values = [quantity(parsed, name, "imported_results")[at] for name in names]
    assert (parsed.kind, values) == ("legacy_profiles", [-0.468195, -0.521514, 1])


def test_beam_factors_as_tables(cases, read):
    parsed = parse(cases / "real/beamcorr.txt")
    rows = table(parsed, "imported_beam_factors")
    assert (rows["freq_mhz"][0], rows["factor"][0]) == pytest.approx((50.012207, 1.005819))
    assert np.isnat(rows["night"]).all()
    assert "reciprocal" in messages(parsed)
    for name, text in {
        "beamcorr.txt": "# freq, skymodel, refskymodel, beamcorr\n50 4000 5000 1.25\n",
        "beam_factor.txt": "50 0.8\n",
        "a.txt": "beam factor\tFrequency (Hz)\n0.8\t5e7\n",
        "b.txt": "night freq_ghz factor\n2016:250 0.05 0.8\n",
    }.items():
        rows = table(read(name, text), "imported_beam_factors")
        assert (rows["freq_mhz"], rows["factor"]) == (50, 0.8), name


def test_the_lab_s_own_definition(cases, read):
    assert parse(cases / "made/autocal/definition.yaml").metadata == {
        "measurements": {"resistance_f": {"1": 50.0045}, "resistance_m": {"1": 50.1713}}
    }
    text = "include:\u00a0Other\ninvalid:\n\u2003- S11/Ambient01\nmeasurements: {ohm: 50.1}\n"
    parsed = read("definition.yaml", text)
    assert (parsed.metadata["include"], parsed.metadata["invalid"]) == (
        ["Other"],
        ["S11/Ambient01"],
    )
    assert "'ohm' under measurements" in messages(parsed)


def test_a_table_of_flags_keeps_every_field_or_says_so(read):
    text = (
        "From,To,low (MHz),high (MHz),Reason,by,instrument,checked\n"
        '2016:250,2016:251,87.5,99,"FM, strong",JB,low,yes\n'
        "2016-09-09 01:00,2016-09-09 02:00,,,,,,\n"
    )
    parsed = read("f.csv", text)
    rows = table(parsed, "imported_flags")
    assert [str(time)[:13] for time in rows["end_utc"]] == ["2016-09-08T00", "2016-09-09T02"]
    assert (list(rows["reason"]), rows["author"][0]) == (["FM, strong", None], "JB")
    assert (rows["low_mhz"][0], rows["high_mhz"][0], list(rows["flagged"])) == (87.5, 99, [1, 1])
    assert "'checked' is not used" in messages(parsed)
