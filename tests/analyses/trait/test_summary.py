"""Summaries omit default settings, and print each note once."""

import pandas as pd
import pytest

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, compare, load_result
from dendropy_qbd._utils.notes.estimates import SIMILAR_REGIMES
from dendropy_qbd.cli import main

from ...support import mark_long


def test_a_reliable_exact_fit_omits_technical_fields(mammals):
    summary = GaussianTraitModel(mammals, "body_mass", transform="log").fit().summary()
    assert [word for word in ("Grid", "Search", "starts", "Assumes", "Notes") if word in summary] == []


def test_a_grid_and_a_nondefault_root_are_reported(mammals):
    model = QBDTraitModel(mammals, "body_mass", "BoundedBM", transform="log", bounds=(1, 5000), root=(10, 100))
    summary = model.fit().summary()
    assert "Grid    101 levels from 1 to 5000" in summary
    assert "Assumes the state at the root was uniform from 10 to 100" in summary


@pytest.mark.parametrize("uses_cli", [False, *mark_long(True)])
def test_only_the_notes_of_the_reported_model_are_printed(mammals, capsys, uses_cli):
    model_names = ["HiddenRates", "HiddenRates+noise"]
    if uses_cli:
        main(["compare", "--example", "mammals", "--transform", "log", "--levels", "exact", "--model", *model_names])
        text = capsys.readouterr().out
    else:
        text = compare(mammals, "body_mass", model_names, levels="exact", transform="log").summary()
    normalized = " ".join(text.split())
    assert normalized.count(SIMILAR_REGIMES()) == 1
    assert "The notes on HiddenRates+noise hold only" in normalized
    assert "phase" not in normalized


def test_notes_on_other_models_have_a_separate_section(mammals):
    summary = compare(mammals, "body_mass", ["BM", "HiddenRates"], levels="exact", transform="log").summary()
    assert "\nNotes\n" not in summary
    assert "The notes on HiddenRates" in summary.partition("Other models")[2]
    assert "one regime" not in summary


def test_known_errors_are_counted_in_a_noise_model(mammals):
    result = GaussianTraitModel(mammals, "body_mass", "BM+noise", se=0.1).evaluate([1.0, 1.0])
    assert "49 with a standard error" in result.summary()


@pytest.mark.long
def test_the_command_names_one_model_and_gives_its_files(tmp_path, capsys):
    data = "--example mammals --trait home_range --transform log --levels exact --figures none"
    main(
        [
            *f"compare {data} --model White BM+noise OU+noise --fixed alpha=0.01 --adequacy".split(),
            "--out",
            str(tmp_path),
        ]
    )
    out = capsys.readouterr().out
    assert ("Best" in out, "To report: White" in out, "Adequacy of White" in out) == (False, True, True)
    assert pd.read_csv(tmp_path / "comparison.csv")["model"][0] == "OU+noise"
    saved = load_result(tmp_path / "result.json")
    assert saved.name == "White"
    assert pd.read_csv(tmp_path / "parameters.csv")["parameter"].tolist() == list(saved.params.index)
    assert "home_range_model=White" in (tmp_path / "ancestors.nex").read_text()
    assert (tmp_path / "adequacy.csv").exists()
    assert not any(path.is_dir() for path in tmp_path.iterdir())
