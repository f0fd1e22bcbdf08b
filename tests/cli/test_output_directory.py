"""`--out` holds the outputs of exactly one run, and every file of the user's."""

import shutil
import signal
from pathlib import Path

import pytest

from dendropy_qbd import datasets, regress
from dendropy_qbd.cli import main
from dendropy_qbd.cli.output_directory import MANIFEST_NAME

DATA = "--example mammals --transform log"
FIT = f"fit {DATA} --trait body_mass --jobs 1 --figures none --model BM"
PAINTED_FIT = f"{FIT}S --clade carnivore U._maritimus P._leo"
SIGNAL = f"signal {DATA} --permutations 9"
SIMULATE = "simulate --example mammals --model BM --params sigma2=1 --seed 1"
REGRESS = "regress --example mammals --formula log(home_range)~log(body_mass) --model BM --jobs 1 --figures none"
MULTIVARIATE = f"multivariate {DATA} --model BM --jobs 1 --figures svg"


def run_command(command, directory):
    return main([*command.split(), "--out", str(directory)])


def read_files(directory):
    return {path.name: path.is_file() and path.read_bytes() for path in directory.iterdir()}


@pytest.mark.parametrize("has_manifest", [True, False])
@pytest.mark.parametrize("command", [PAINTED_FIT, REGRESS, MULTIVARIATE, SIMULATE])
def test_second_run_removes_only_previous_outputs(tmp_path, command, has_manifest):
    assert run_command(command, tmp_path) == 0
    if not has_manifest:
        (tmp_path / MANIFEST_NAME).unlink()
    user_files = dict.fromkeys(["notes.txt", "means.csv", "phases.png"], b"user data\n")
    for name, content in user_files.items():
        (tmp_path / name).write_bytes(content)
    assert run_command(SIGNAL, tmp_path) == 0
    files = read_files(tmp_path)
    assert files.keys() == {MANIFEST_NAME, "signal.csv", *user_files}
    assert files.items() >= user_files.items()


def test_to_report_directory_of_earlier_release_is_removed(tmp_path):
    run_command(FIT, tmp_path / "first")
    (tmp_path / "first" / MANIFEST_NAME).unlink()
    for destination in ("out", "out/to_report"):
        shutil.copytree(tmp_path / "first", tmp_path / destination)
    assert run_command(SIGNAL, tmp_path / "out") == 0
    assert read_files(tmp_path / "out").keys() == {MANIFEST_NAME, "signal.csv"}


def test_user_file_with_required_name_refuses_run(tmp_path, capsys):
    (tmp_path / "summary.txt").write_text("user data")
    assert run_command(FIT, tmp_path) == 1
    assert "summary.txt" in capsys.readouterr().err
    assert read_files(tmp_path) == {"summary.txt": b"user data"}


@pytest.mark.long
def test_user_file_with_optional_name_is_kept(tmp_path, capsys):
    (tmp_path / "rates.csv").write_text("user data")
    assert run_command(PAINTED_FIT, tmp_path) == 0
    assert "Did not write 'rates.csv'" in capsys.readouterr().err
    assert run_command(FIT, tmp_path) == 0
    assert (tmp_path / "rates.csv").read_text() == "user data"


def test_modified_output_is_kept(tmp_path):
    run_command(SIMULATE, tmp_path)
    (tmp_path / "tips.csv").write_text("user data")
    run_command(SIGNAL, tmp_path)
    assert read_files(tmp_path).keys() == {MANIFEST_NAME, "signal.csv", "tips.csv"}


def test_output_used_as_input_is_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_command(SIMULATE, ".")
    assert run_command("signal --example mammals --traits tips.csv --columns trait --permutations 9", ".") == 0
    assert run_command(SIGNAL, ".") == 0
    assert read_files(tmp_path).keys() == {MANIFEST_NAME, "signal.csv", "tips.csv"}


def test_interrupt_while_writing_keeps_previous_run(tmp_path, monkeypatch):
    def raise_interrupt(*_):
        raise KeyboardInterrupt

    run_command(REGRESS, tmp_path)
    expected = read_files(tmp_path)
    monkeypatch.setattr("dendropy_qbd.reporting.result.write_report", raise_interrupt)
    assert run_command(FIT, tmp_path) == 130
    assert read_files(tmp_path) == expected


def test_signal_during_commit_is_deferred(tmp_path, monkeypatch):
    def unlink_after_signal(path):
        signal.raise_signal(signal.SIGTERM)
        unlink(path)

    run_command(SIMULATE, tmp_path)
    unlink = Path.unlink
    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", unlink_after_signal)
        assert run_command(SIGNAL, tmp_path) == 130
    assert read_files(tmp_path).keys() == {MANIFEST_NAME, "signal.csv"}


def test_files_saved_from_library_are_kept(tmp_path):
    tree, traits = datasets.load("mammals")
    fit = regress(tree, "log(home_range) ~ log(body_mass)", traits, "BM", n_jobs=1)
    fit.coefficients.to_csv(tmp_path / "coefficients.csv")
    fit.save(tmp_path / "result.json")
    assert run_command(SIGNAL, tmp_path) == 0
    assert read_files(tmp_path).keys() == {MANIFEST_NAME, "signal.csv", "coefficients.csv", "result.json"}
