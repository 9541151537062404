import pytest

from edges_archive import ArchiveError, RecipeError
from edges_archive.analysis.pipeline._definition.recipe import (
    built_in_recipes,
    load_recipe,
    parse_recipe,
)
from edges_archive.analysis.pipeline._planning.plan import make_plan
from tests.tiny import RECIPE


def step_ids(recipe):
    return [node.record.step_id for node in make_plan(recipe).nodes]


def recipe_from(tmp_path, text):
    (tmp_path / "mine.toml").write_text(text)
    return load_recipe(tmp_path / "mine.toml")


@pytest.mark.parametrize("name", built_in_recipes())
def test_a_stored_recipe_means_what_the_original_did(name):
    plan = make_plan(load_recipe(name))
    again = make_plan(parse_recipe(name, plan.toml))
    assert [(n.record, n.predicates, n.roles, n.views) for n in again.nodes] == [
        (n.record, n.predicates, n.roles, n.views) for n in plan.nodes
    ]
    assert "include" not in plan.toml


@pytest.mark.parametrize(
    "step",
    ["adc", "power_percent", "orbcomm", "fm", "rms", "rfi", "beam", "night_rms", "night_rfi"],
)
def test_each_cut_of_b18_can_be_skipped(step):
    whole, cut = (make_plan(load_recipe("b18").changed(skip=skip)) for skip in ([], [step]))
    assert {node.name for node in whole.nodes} - {node.name for node in cut.nodes} == {step}


def test_an_including_recipe_can_change_add_move_and_skip_steps(tmp_path):
    text = """
    include = "b18"
    [rfi]
    threshold = 3
    [sun]
    after = "adc"
    [fm]
    skip = true
    [night_bins]
    skip = true
    """
    nodes = {node.name: node for node in make_plan(recipe_from(tmp_path, text)).nodes}
    assert list(nodes).index("sun") == list(nodes).index("adc") + 1
    assert "fm" not in nodes
    assert (nodes["rfi"].settings["threshold"], nodes["rfi"].settings["model"].terms) == (3, 37)
    assert nodes["beam"].views == ["night_spectra"]


def test_a_nested_setting_keeps_the_rest_of_its_default():
    recipe = load_recipe("b18-nightly").changed(settings={"fit.foreground.terms": 4})
    foreground = make_plan(recipe).nodes[-1].settings["foreground"]
    assert (foreground.basis, foreground.terms, foreground.beta) == ("linphys", 4, -2.55)


def test_spelling_out_a_default_changes_no_id():
    recipe = load_recipe("b18-nightly")
    assert step_ids(recipe.changed(settings={"fit.flattening": 7})) == step_ids(recipe)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_recipe_typed_on_windows_reads_the_same(tmp_path, encoding, newline):
    text = ('description = "À la B18"\n' + RECIPE).replace("\n", newline)
    (tmp_path / "typed.toml").write_bytes(text.encode(encoding))
    typed = load_recipe(tmp_path / "typed.toml")
    assert typed.description == "À la B18"
    assert step_ids(typed) == step_ids(recipe_from(tmp_path, RECIPE))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"night_rsm.threshold": 1}, "did you mean 'night_rms'"),
        ({"night_rms.treshold": 1}, "did you mean 'threshold'"),
        ({"rfi.model.term": 3}, "did you mean 'terms'"),
        ({"rfi.step": "slidng_rfi"}, "did you mean 'sliding_rfi'"),
        ({"rfi.view": "day_spectrum"}, "did you mean 'day_spectra'"),
        ({"select.were": "true"}, "did you mean 'where'"),
        ({"select.from": "integration"}, "did you mean 'integrations'"),
        ({"threshold": 1}, "STEP.KEY"),
        ({"rfi.threshold": "high"}, "step rfi: threshold = 'high' is wrong"),
        ({"rfi.threshold": float("nan")}, "not nan"),
        ({"rfi.threshold.x": 1}, "not a table"),
        ({"rfi.skip": "yes"}, "true or false"),
        ({"fit.method": "best"}, "choose from 'grid'"),
        ({"beam.sky": 3}, "text in quotes"),
        ({"calibrate.receiver": "recever"}, "did you mean 'receiver'"),
        ({"antenna_s11.skip": True}, "needs 'antenna_s11'"),
        ({"dicke.from_run": "other"}, "from_run is for"),
        ({"dicke.view": "day_spectra"}, "needs spectra that a step has averaged"),
        ({"rfi.view": "final_spectra"}, "more than one step"),
        ({"dicke.across_nights": True}, "average each night first"),
        ({"selection.step": "adc"}, "cannot name a step"),
        ({"sun.after": "adc"}, "also --set sun.step=FUNCTION"),
    ],
)
def test_a_wrong_setting_is_refused_by_name(settings, message):
    with pytest.raises(RecipeError, match=message):
        make_plan(load_recipe("b18").changed(settings=settings))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no steps"),
        ("[adc]\nthreshold = ", r"mine.toml is not TOML"),
        ("[adc]\nstep = “adc”", "curly quotes"),
        ('inclde = "b18"', "did you mean 'include'"),
        ('include = "mine.toml"', "includes itself"),
        ('include = "b81"', "neither a file nor a built-in recipe"),
        ('include = "b18"\n[again]\ninclude = "b18-nightly"', "a second step named"),
        ('[a]\ninclude = "b18"\nskip = true', "no other key"),
        ("[adc]", r"no \[select\]"),
        ("[select]\nwhere = 1\n[adc]", "SQL in quotes"),
    ],
)
def test_a_wrong_recipe_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(ArchiveError, match=message):
        make_plan(recipe_from(tmp_path, text))


def test_a_stored_recipe_cannot_include_a_file():
    with pytest.raises(RecipeError, match="cannot include"):
        parse_recipe("foreign", 'include = "b18"')


def test_a_setting_enters_a_predicate_as_a_value():
    settings = {"beam.sky": "name = {fit.name} AND path <> '{fit.name}'", "fit.name": "it's"}
    nodes = {
        node.name: node for node in make_plan(load_recipe("b18").changed(settings=settings)).nodes
    }
    assert nodes["beam"].predicates["sky"] == "name = 'it''s' AND path <> '{fit.name}'"
