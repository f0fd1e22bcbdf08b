"""Conversion of a table and options to a sample, and its errors."""

import dendropy
import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import LimitError, QBDError, QBDWarning, TraitError, datasets
from dendropy_qbd.data.multivariate.inputs import read_inputs

TREE, _MAMMALS = datasets.load("mammals")
TABLE = _MAMMALS.set_axis(["mass", "range"], axis=1).assign(tail=np.random.default_rng(0).uniform(1, 2, 49))
DIETS = ["meat", "grass", "leaves"] * 16 + ["meat"]


def reorder_by_taxon(inputs, array):
    labels = [label and label.replace("_", " ") for label in inputs.source.display_labels]
    return pd.DataFrame(array, labels).loc[TABLE.index].to_numpy()


def test_each_trait_has_its_own_transform_and_errors_whatever_the_order_of_rows():
    table = TABLE.assign(mass_se=TABLE["mass"] / 10).iloc[::-1]
    inputs = read_inputs(TREE, table, transform={"mass": "log", "range": "sqrt"}, se={"mass": "mass_se", "tail": 0.3})
    assert inputs.sample.traits == ("mass", "range", "tail")
    expected = np.column_stack([np.log(TABLE["mass"]), np.sqrt(TABLE["range"]), TABLE["tail"]])
    np.testing.assert_allclose(reorder_by_taxon(inputs, inputs.sample.values), expected)
    np.testing.assert_allclose(reorder_by_taxon(inputs, inputs.sample.errors), np.tile([0.1, 0, 0.3], (49, 1)))


def test_a_table_of_errors_is_matched_by_name():
    inputs = read_inputs(TREE, TABLE, se=(TABLE / 10).iloc[::-1, ::-1])
    np.testing.assert_allclose(reorder_by_taxon(inputs, inputs.sample.errors), TABLE / 10)


def test_every_form_of_table_gives_the_same_values(tmp_path):
    TABLE.to_csv(path := tmp_path / "traits.csv")
    matrix = dendropy.ContinuousCharacterMatrix.from_dict({name: list(row) for name, row in TABLE.iterrows()})
    for form in (path, matrix, TABLE.reset_index(), TABLE.to_dict(), pd.concat([TABLE, TABLE[:2]])):
        inputs = read_inputs(TREE, form)
        np.testing.assert_allclose(reorder_by_taxon(inputs, inputs.sample.values), TABLE)


def test_unknown_taxon_warns_once_and_missing_code_is_nan():
    table = TABLE.rename(index={"P. leo": "Nessie"})
    table.iloc[0, 1] = -1
    with pytest.warns(QBDWarning, match="Nessie") as warned:
        sample = read_inputs(TREE, table, missing=-1).sample
    assert (len(warned), sample.species_count, sample.value_count) == (1, 48, 48 * 3 - 1)


def test_predictors_are_no_traits_and_a_species_without_them_is_named():
    table = TABLE.assign(diet=DIETS)
    table.loc["P. leo", "diet"] = None
    table.loc["C. lupus", ["range", "tail"]] = np.nan
    inputs = read_inputs(TREE, table, on="log(mass) * diet", transform="log")
    assert (inputs.sample.traits, inputs.sample.species_count) == (("range", "tail"), 47)
    assert inputs.on.terms == {"log(mass)": ((0,), (3, 4)), "diet": ((1, 2), (3, 4)), "log(mass):diet": ((3, 4), ())}
    expected = np.log(table["mass"]).mask(table["diet"].isna())
    np.testing.assert_allclose(reorder_by_taxon(inputs, inputs.on.predictors)[:, 0], expected)
    assert [(note.kind, note.values["tips"]) for note in inputs.notes] == [("lacks_predictors", ("P. leo",))]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.assign(legs=4.0), {}, "'legs' is constant"),
        (TABLE.assign(legs=np.nan), {}, "'legs' has fewer than two"),
        (TABLE.assign(grams=TABLE["mass"] * 1000), {"transform": "log"}, "'grams' repeats 'mass'"),
        (TABLE.assign(both=TABLE["mass"] + TABLE["tail"]), {}, "'both' is collinear with 'mass', 'tail'"),
        (TABLE.assign(range=TABLE["range"][:3], both=TABLE["mass"] + TABLE["tail"]), {}, "'both' is collinear"),
        (TABLE.assign(twice=2 * TABLE["mass"]), {"on": "mass"}, "'twice' repeats 'mass'"),
        (TABLE[["mass", "mass"]], {}, "2 columns called 'mass'"),
        (TABLE.assign(mass=TABLE["mass"][:20], tail=TABLE["tail"][20:]), {}, "'mass' and 'tail' are never measured"),
        (TABLE.assign(diet=DIETS), {}, "'diet' hold text"),
        (TABLE.assign(big=TABLE["mass"] > 50), {}, "'big' hold text or categories"),
        (TABLE[:3], {}, "3 species are too few for 3 traits"),
        (TABLE.assign(diet=DIETS, tail=TABLE["tail"][::3]), {"on": "diet"}, "that have 'tail' cannot distinguish"),
        (TABLE.assign(tail=-TABLE["tail"]), {"transform": "log"}, "In 'tail', .* fails under log"),
        (TABLE, {"transform": {"masss": "log"}}, "Did you mean 'mass'"),
        (TABLE, {"se": {"mass": "error"}}, "no column 'error'"),
        (TABLE, {"columns": ["mass", "tail"], "on": "log(mass)"}, "'mass' is both"),
        (TABLE, {"on": "0 + mass"}, "keep the intercept"),
        (TABLE, {"on": "tail ~ mass"}, "right side"),
        (pd.concat([TABLE, 2 * TABLE[:1]]), {}, "maritimus' has several rows"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(QBDError, match=message):
        read_inputs(TREE, table, **options)


@pytest.mark.parametrize("on", ["mas", "mass +", "log(mass", "0", "log(2)", "trait"])
def test_error_in_on_does_not_mention_placeholder_response(on):
    with pytest.raises(QBDError) as caught:
        read_inputs(TREE, TABLE, on=on)
    assert not any(word in str(caught.value) for word in ("traits", "~", "response"))


def test_placeholder_response_is_not_a_predictor():
    with pytest.raises(QBDError, match="names 'traits', which is not a column"):
        read_inputs(TREE, TABLE, on="traits")
    assert read_inputs(TREE, TABLE.rename(columns={"mass": "traits"}), on="traits").on.names == ("traits",)


def test_text_column_error_omits_on_unless_jointly():
    with pytest.raises(TraitError, match=r"'diet' hold text.*\(--columns\)\.$"):
        read_inputs(TREE, TABLE.assign(diet=DIETS), jointly=False)


def test_several_trees_get_a_remedy_that_takes_several_traits():
    with pytest.raises(QBDError, match=r"Got 2 trees.* in a loop"):
        read_inputs([TREE, TREE], TABLE)


def test_forty_traits_are_the_limit_and_units_do_not_make_them_collinear():
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(49, 41)) * np.logspace(-9, 9, 41), TABLE.index)
    assert len(read_inputs(TREE, table.iloc[:, 1:]).sample.traits) == 40
    with pytest.raises(LimitError, match="41, above the limit of 40"):
        read_inputs(TREE, table)
    with pytest.raises(TraitError, match="too few for 40 traits"):
        read_inputs(TREE, table.iloc[:40, 1:])
