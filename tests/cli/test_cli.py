import io
import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from dendropy_qbd import QBDTraitModel, __version__, load_result, read_tree
from dendropy_qbd.cli import main

from ..io.test_tables import MASS, TABLE_VARIANTS, TREE
from ..support import EDGE_CASE_TREES, ROOT, VALUES, get_dataset_paths, parse_newick

MAMMALS = "--example mammals --trait body_mass --transform log"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tree.nwk").write_text(EDGE_CASE_TREES["fossils"].replace("):0.5", ")ab:0.5"))
    (tmp_path / "t.csv").write_text(
        "taxon,x,e,diet\n" + "".join(f"{k},{v},0.01,{'pq'[k > 'b']}\n" for k, v in VALUES.items())
    )

    def run_command(line, *extra_arguments):
        try:
            status = main([*line.split(), *map(str, extra_arguments)])
        except SystemExit as system_exit:
            status = system_exit.code
        return status, *capsys.readouterr()

    return run_command


def test_fit_writes_the_tree_tables_and_figures(cli, tmp_path):
    status, out, err = cli(f"fit {MAMMALS} --model HiddenRates --levels 101 --out new/dir")
    output_directory = tmp_path / "new" / "dir"
    result = load_result(output_directory / "result.json")
    assert (status, out, err.splitlines()[-1].startswith("Wrote to")) == (0, result.summary() + "\n", True)
    means = [float(text) for text in pd.read_csv(output_directory / "ancestors.csv", dtype=str)["mean"]]
    assert [
        float(node.annotations.get_value("body_mass_mean")) for node in read_tree(output_directory / "ancestors.nex")
    ] == means
    figures = {"ancestors", "phenogram", "histogram", "phases", "shifts", "rates", "rate_through_time"}
    assert {path.stem for path in output_directory.glob("*.png")} == figures
    assert "HiddenRates" in (output_directory / "report.html").read_text(encoding="utf-8")
    assert "from the curvature" in err
    assert cli(f"fit {MAMMALS} --model BM --figures none --out new/dir")[0] == 0
    assert not list(output_directory.glob("*.png"))


def test_flags_reach_the_model(cli, tmp_path):
    (tmp_path / "nodes.csv").write_text("node,x\nab,0.2\n")
    flags = "--levels 21 --bounds -1 2 --root 0.1 0.5 --stem 0.5 --se e --phases diet --node-values nodes.csv"
    search = "--fixed switch=0.5 --start sigma2_p=0.1 --starts 2 --method BFGS --seed 4 --jobs 1"
    status, out, _ = cli(f"fit tree.nwk --traits t.csv --trait x --model HiddenRates {flags} {search}")
    expected = QBDTraitModel(
        read_tree("tree.nwk"),
        pd.Series(VALUES, name="x"),
        "HiddenRates",
        levels=21,
        bounds=(-1, 2),
        root=(0.1, 0.5),
        stem=0.5,
        se=dict.fromkeys(VALUES, 0.01),
        phases=dict(zip("abcd", "ppqq", strict=True)),
        node_values={"ab": 0.2},
    ).fit("BFGS", fixed={"switch": 0.5}, start={"sigma2_p": 0.1}, starts=2, rng=4)
    assert (status, out) == (0, expected.summary() + "\n")


@pytest.mark.parametrize("spelling", TABLE_VARIANTS)
def test_every_spelling_of_a_table_gives_one_fit(cli, tmp_path, spelling):
    content = TABLE_VARIANTS[spelling]
    (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    (tmp_path / "tree").write_text(TREE, encoding="utf-16")
    out = cli(
        "fit tree --traits table --model BoundedBM --fixed sigma2=5000 --trait",
        "column2" if spelling == "no header" else "mass",
    )[1]
    assert f"{QBDTraitModel(parse_newick(TREE), MASS, 'BoundedBM').log_likelihood([5000]):.4f}" in out


@pytest.mark.parametrize(
    "text",
    [
        "((a[&x=1]:1,b[&x=2]:1):1,c[&x=4]:2,d:1);",
        "#NEXUS\nbegin data; dimensions nchar=1; format datatype=continuous; charlabels x; matrix a 1 b 2 c 4 d ?; end;"
        "begin trees; tree t = ((a:1,b:1):1,c:2,d:1); end;",
    ],
)
def test_traits_are_read_from_the_tree_file(cli, tmp_path, text):
    (tmp_path / "all").write_text(text)
    assert "3 measured, 1 missing" in cli("fit all --trait x --model BM")[1]


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "flags", "best"),
    [
        ("mammals", "--trait home_range --transform log", "OU"),
        ("ammonites", "--trait log_diameter", "BM+noise"),
        ("fossil_mammals", "--trait log_mass --se log_mass_se", "HiddenRates"),
    ],
)
def test_real_data_from_files_to_comparison_to_nexus(cli, tmp_path, name, flags, best):
    tree, table = get_dataset_paths(name)
    status, _, err = cli(f"compare {flags} --levels 101 --figures none --out out --traits", table, tree)
    ranked = pd.read_csv(tmp_path / "out" / "comparison.csv")
    assert (status, ranked["converged"].all(), ranked["model"][0].removeprefix("Bounded")) == (0, True, best)
    assert "from the grid" not in err
    assert 1e5 < (tmp_path / "out" / "report.html").stat().st_size < 1e7
    assert all(
        node.annotations.get_value(f"{flags.split()[1]}_mean") for node in read_tree(tmp_path / "out" / "ancestors.nex")
    )


def test_several_trees(cli, tmp_path):
    (tmp_path / "trees.nwk").write_text(EDGE_CASE_TREES["fossils"] + EDGE_CASE_TREES["balanced"])
    line = "fit trees.nwk --traits t.csv --trait x --model BM"
    assert "contains 2 trees" in cli(line)[2]
    table = pd.read_csv(io.StringIO(cli(f"{line} --all-trees --jobs 1")[1]))
    assert f"{table['log_likelihood'][1]:.4f}" in cli(f"{line} --tree-index 1")[1]


def test_simulated_tips_can_be_fitted_and_stay_text_in_a_spreadsheet(cli, tmp_path):
    (tmp_path / "odd.nwk").write_text("(('=1+1':1,'@b':1):1,('-c':1,d:1):1);")
    status, out, _ = cli("simulate odd.nwk --model BoundedBM --params sigma2=0.1 --bounds 0 10 --seed 1 --out sim")
    assert (status, out) == (0, (tmp_path / "sim" / "tips.csv").read_text())
    assert [line.partition(",")[0] for line in out.splitlines()] == ["taxon", "'=1+1", "'@b", "'-c", "d"]
    assert "4 measured" in cli("fit odd.nwk --traits sim/tips.csv --trait trait --model BM")[1]


@pytest.mark.long
def test_paper(cli):
    assert "-520.1209     -527.0783 -774.0850" in cli("paper")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit", "Give either a TREE"),
        ("fit absent.nwk --trait x", "Cannot read absent.nwk"),
        ("fit t.csv --trait x", "not a tree"),
        ("fit tree.nwk --trait x", "no annotation 'x'"),
        ("fit tree.nwk --traits t.csv", "The columns are 'x', 'e', 'diet'"),
        ("fit tree.nwk --traits t.csv --trait deit", "Did you mean 'diet'"),
        ("fit tree.nwk --traits t.csv --trait diet", "'p' for 'a' is not a number"),
        ("fit tree.nwk --traits t.csv --trait x --se -1", "se is -1"),
        ("fit tree.nwk --traits t.csv --trait x --root 0,5", "decimals with a point"),
        ("fit tree.nwk --traits t.csv --trait x --bounds 1", "two finite numbers"),
        ("fit tree.nwk --traits t.csv --trait x --fixed rate", "NAME=NUMBER"),
        ("fit tree.nwk --traits t.csv --trait x --levels 999999999", "above the limit"),
        ("compare tree.nwk --traits t.csv --trait x --model BN", "no model 'BN'"),
        ("fit absent.nwk --trait x --out t.csv/below", "not a writable directory"),
        ("simulate tree.nwk --params rate=1", "bounds"),
    ],
)
def test_bad_input_gets_a_short_message(cli, tmp_path, line, message):
    status, out, err = cli(line if "--out" in line else f"{line} --out out")
    assert (status > 0, out, (tmp_path / "out").exists()) == (True, "", False)
    assert message in err


def test_an_input_is_never_overwritten(cli, tmp_path):
    os.link(tmp_path / "tree.nwk", tmp_path / "ancestors.nex")
    assert "would overwrite an input" in cli("fit tree.nwk --traits t.csv --trait x --out .")[2]


def test_an_interrupted_run_leaves_no_half_written_file(cli, tmp_path, monkeypatch):
    def raise_interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", raise_interrupt)
    assert cli(f"fit {MAMMALS} --out out")[0] == 130
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize("command", ["", "fit", "compare", "simulate", "paper"])
def test_help_has_examples(cli, command):
    assert f"  dendropy-qbd {command}" in cli(f"{command} --help")[1].partition("example")[2]


def run_subprocess(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False, **options)


def test_module_and_version():
    assert run_subprocess("-m", "dendropy_qbd", "--version").stdout == f"dendropy-qbd {__version__}\n"


def test_slow_libraries_are_imported_lazily():
    code = "import sys, dendropy_qbd; print({'matplotlib', 'Bio', 'scipy.optimize', 'joblib'} & set(sys.modules))"
    assert run_subprocess("-c", code).stdout == "set()\n"


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is enforced on Linux only")
@pytest.mark.parametrize(("tips", "message"), [(30_000, "above the limit"), (15_000, "Out of memory")])
def test_under_a_memory_cap(tmp_path, tips, message):
    resource = pytest.importorskip("resource")
    (tmp_path / "tree").write_text("(" + ",".join(f"(t{n}[&x={n % 50}]:1):1" for n in range(tips)) + ");")
    process = run_subprocess(
        "-m",
        "dendropy_qbd",
        "fit",
        tmp_path / "tree",
        "--trait=x",
        "--levels=10000",
        "--fixed=rate=1",
        "--jobs=1",
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30)),
    )
    assert (process.returncode, message in process.stderr, "Traceback" in process.stderr) == (1, True, False)


@pytest.mark.long
def test_install_without_writable_cache_compiles_and_reports_it(tmp_path):
    shutil.copytree(ROOT / "dendropy_qbd", tmp_path / "dendropy_qbd", ignore=shutil.ignore_patterns("__pycache__"))
    # A file at a directory's path stops even the superuser from writing there.
    for blocked in [tmp_path / "home", *(path.parent / "__pycache__" for path in tmp_path.rglob("__init__.py"))]:
        blocked.touch()
    unwritable_env = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    process = run_subprocess(
        "-m", "dendropy_qbd", "fit", *MAMMALS.split(), "--model=BM", cwd=tmp_path, env=os.environ | unwritable_env
    )
    assert ("-75.0785" in process.stdout, "compiling" in process.stderr) == (True, True)
