"""The public interface of the package: names, arguments, flags, output columns and a few values.

`python -m tests.compatibility.release_surface FILE`, run in a checkout of a release, records for `test_release.py`
what that release documents and no earlier record holds.
"""

import contextlib
import importlib
import inspect
import io
import json
import math
import re
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import dendropy_qbd as qbd
from dendropy_qbd.cli import main

ROOT = Path(__file__).parents[2]
RECORDS = sorted((ROOT / "tests" / "data").glob("release_*.json"))
RETURNED_CLASSES = (
    "FitResult",
    "Comparison",
    "TreeSample",
    "Regimes",
    "Regression",
    "Multivariate",
)  # Users never call these classes themselves.
PUBLIC_MODEL_ATTRIBUTES = ("name", "parameters", "generator")  # Nothing else on a model is public.
MODULES = ("", ".models", ".chain", ".datasets", ".limits", ".paper", ".plot")
MAMMALS = "--example mammals --trait body_mass --transform log"
COMMAND_LINES = {
    "fit": f"fit {MAMMALS} --model HiddenRates --levels 31 --figures svg",
    "compare": f"compare {MAMMALS} --model BM OU --figures svg",
    "exact fit": f"fit {MAMMALS} --model HiddenRates --levels exact --fixed switch=0.02 --adequacy --figures none",
    "painted fit": f"fit {MAMMALS} --model BMS --clade carnivore U._maritimus P._leo --figures none",
    "all trees": "fit {tree} --all-trees --traits {table} --trait body_mass --transform log --model BM --jobs 1",
    "simulate": "simulate --example mammals --model BoundedBM --params sigma2=0.1 --bounds 0 10 --seed 1",
    "paper": "paper",
    "regress": "regress --example mammals --formula log(home_range)~log(body_mass) --model BM Lambda --figures svg",
    "driven fit": f"fit {MAMMALS} --model Correlated --driver home_range --driver-transform log --figures none",
    "OU fit": "fit --example mammals --trait home_range --transform log --model OU --figures none",
    "multivariate": "multivariate --example mammals --transform log --model BM --figures none",
}


def _list_arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def collect_signatures():
    """Collect the arguments of each public function, class and method. Other public names get an empty list."""
    signatures = {}
    for suffix in MODULES:
        module = importlib.import_module(f"dendropy_qbd{suffix}")
        for name in module.__all__:
            member = getattr(module, name)
            path = f"dendropy_qbd{suffix}.{name}"
            signatures[path] = _list_arguments(member) if callable(member) and name not in RETURNED_CLASSES else []
            if inspect.isclass(member) and not issubclass(member, BaseException):
                for attribute, value in inspect.getmembers(member):
                    if not attribute.startswith("_"):
                        is_method = inspect.isfunction(value) or inspect.ismethod(value)
                        signatures[f"{path}.{attribute}"] = _list_arguments(value) if is_method else []
    return signatures


def _capture_stdout(arguments):
    output = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.suppress(SystemExit):
        assert main(arguments) == 0
    return output.getvalue()


def collect_flags():
    commands = ("fit", "compare", "regress", "multivariate", "signal", "simulate", "paper")
    return {command: sorted(set(re.findall(r"--[\w-]+", _capture_stdout([command, "--help"])))) for command in commands}


def collect_output_files():
    """Collect the files that each command writes, with the column names of CSV files."""
    examples = Path(qbd.datasets.__file__).parent
    inputs = {"tree": examples / "mammals.nwk", "table": examples / "mammals.csv"}
    columns_by_file = {}
    for key, line in COMMAND_LINES.items():
        with tempfile.TemporaryDirectory() as output_directory:
            _capture_stdout([*(token.format(**inputs) for token in line.split()), "--out", output_directory])
            for path in sorted(Path(output_directory).iterdir()):
                columns_by_file[f"{key}: {path.name}"] = (
                    list(pd.read_csv(path).columns) if path.suffix == ".csv" else []
                )
    return columns_by_file


def _list_public_names(instance):
    return sorted(name for name in dir(instance) if not name.startswith("_"))


def _list_annotation_names(owner):
    return sorted(annotation.name for annotation in owner.annotations)


def collect_library_outputs():
    """Collect table columns, object attributes and end-to-end values."""
    tree, traits = qbd.datasets.load("mammals")
    mass = traits["body_mass"]
    hidden = qbd.QBDTraitModel(tree, mass, "HiddenRates", transform="log", levels=101).evaluate([0.02, 0.2, 0.02])
    bounded = qbd.QBDTraitModel(tree, mass, "BoundedBM", transform="log", bounds=(1, math.exp(9))).fit()
    default = qbd.QBDTraitModel(tree, mass, transform="log").fit()
    bm = qbd.GaussianTraitModel(tree, mass, transform="log").fit()
    ou = qbd.GaussianTraitModel(tree, traits["home_range"], "OU", transform="log").fit()
    comparison = qbd.compare(tree, traits["home_range"], transform="log", levels=101)
    simulation = qbd.simulate(tree, "BM", [0.1], rng=1)
    hidden.annotate()
    columns = {
        "ancestral_states": hidden.ancestral_states(),
        "starts": bm.starts,
        "intervals": bm.intervals(),
        "bootstrap": bm.bootstrap(2, n_jobs=1),
        "check_grid": bounded.check_grid(),
        "comparison": comparison.table,
        "fit_trees": qbd.fit_trees([tree], mass, "BM", transform="log", n_jobs=1),
        "simulation": simulation.nodes,
    }
    names = {
        "result": _list_public_names(bm),
        "comparison": _list_public_names(comparison),
        "simulation": _list_public_names(simulation),
        "ratio test": _list_public_names(qbd.likelihood_ratio_test(bm, bm, 1, n_jobs=1)),
        "node annotations": _list_annotation_names(tree.seed_node),
        "tree annotations": _list_annotation_names(tree),
    }
    root = hidden.ancestral_states().iloc[0]
    values = {
        "HiddenRates at given parameters": [hidden.log_likelihood, hidden.log_probability, hidden.k, hidden.aicc],
        "its root": [float(root[column]) for column in ("mean", "sd", "median", "lower", "upper", "phase_1")],
        "BoundedBM": [bounded.log_likelihood, *bounded.params, bounded.k, bounded.n],
        "the default model": [default.log_likelihood, *default.params, default.grid.levels, default.grid.lower],
        "BM": [bm.log_likelihood, *bm.params, bm.k, *bm.intervals().iloc[0], *bm.standard_errors()],
        "OU": [ou.log_likelihood, *ou.params, ou.k],
        "seeded simulation": simulation.tips.iloc[:3].tolist(),
        **{f"compare: {name}": [row.log_likelihood, row.k] for name, row in comparison.table.iterrows()},
    }
    return {
        "columns": {key: list(table.columns) for key, table in columns.items()},
        "names": names,
        "values": values,
    }


def collect_exact_outputs():
    """Collect outputs of hidden, painted, rescaled and noisy models, shifts and tree samples."""
    tree, traits = qbd.datasets.load("mammals")
    regimes = qbd.Regimes.from_clades(tree, {"carnivore": ("U._maritimus", "P._leo")}, background="herbivore")

    def create_exact_model(name):
        return qbd.QBDTraitModel(tree, traits["body_mass"], name, levels="exact", transform="log")

    def create_gaussian_model(name, **options):
        return qbd.GaussianTraitModel(tree, traits["home_range"], name, transform="log", **options)

    params_by_model = {
        "HiddenRates": [0.02, 0.2, 0.02],
        "HiddenRates(free)+noise": [0.02, 0.2, 0.02, 0.05, 0.3],
        "HiddenOptima": [0.1, 0.05, 3.0, 5.5, 0.02],
        "HiddenTrends": [0.07, -0.02, 0.03, 0.02],
    }
    evaluated = {name: create_exact_model(name).evaluate(params) for name, params in params_by_model.items()}
    fits = {name: create_gaussian_model(name).fit() for name in ("EB", "Lambda", "Kappa", "Delta", "White", "BM+noise")}
    fits |= {name: create_gaussian_model(name, regimes=regimes).fit() for name in ("BMS", "OUM")}
    hidden = evaluated["HiddenRates"]
    shifts = hidden.shifts().sort_index()
    comparison = qbd.compare(tree, traits["home_range"], ["BM", "OU"], transform="log", levels="exact")
    sample = qbd.fit_tree_sample([tree], traits["body_mass"], "BM", transform="log", n_jobs=1)
    columns = {
        "shifts": shifts,
        "adequacy": fits["BM+noise"].adequacy(20, 1),
        "averaged ancestors": comparison.ancestral_states(),
        "exact comparison": comparison.table,
        "pooled ancestors": sample.ancestral_states(),
    }
    values = {
        **{
            f"exact {name} at given parameters": [result.log_likelihood, result.k] for name, result in evaluated.items()
        },
        **{f"fitted {name}": [result.log_likelihood, result.k, *result.params] for name, result in fits.items()},
        "fitted exact HiddenRates": [create_exact_model("HiddenRates").fit().log_likelihood],
        "its shifts": [*shifts["probability"].iloc[:3], shifts["expected"].sum()],
        "time in each regime": regimes.time.tolist(),
    }
    parameters = {f"parameters of {name}": list(result.params.index) for name, result in (evaluated | fits).items()}
    return {
        "columns": {key: list(table.columns) for key, table in columns.items()} | parameters,
        "names": {"tree sample": _list_public_names(sample), "regimes": _list_public_names(regimes)},
        "values": values,
    }


def collect_two_trait_outputs():
    """Collect outputs of regressions, drivers, verdicts and rates."""
    tree, traits = qbd.datasets.load("mammals")
    table = traits.assign(size=["large" if mass > 100 else "small" for mass in traits["body_mass"]])
    driver = qbd.Driver(traits["body_mass"], transform="log", levels=11)
    options = {"transform": "log", "driver": driver}
    regressions = {
        name: qbd.regress(tree, "log(home_range) ~ log(body_mass) + size", table, name, n_jobs=1)
        for name in ("BM", "Lambda")
    }
    regression = regressions["BM"]
    predicted = regression.predict(pd.DataFrame({"body_mass": [10.0], "size": ["small"]}, index=["new"]))
    driven = {
        "Correlated": qbd.QBDTraitModel(tree, traits["home_range"], "Correlated", **options).fit(),
    }
    for name in ("DrivenRate", "DrivenOptimum"):
        model = qbd.QBDTraitModel(tree, traits["home_range"], name, levels=21, **options)
        driven[name] = model.evaluate([0.2] * len(model.parameter_names))
    hidden = qbd.QBDTraitModel(tree, traits["body_mass"], "HiddenRates", levels="exact", transform="log")
    rates = hidden.evaluate([0.02, 0.2, 0.02]).rates()
    verdict = qbd.compare(tree, traits["home_range"], ["BM", "OU"], transform="log").verdict
    columns = {
        "coefficients": regression.coefficients,
        "terms": regression.terms,
        "models of a regression": regression.table,
        "predictions": predicted,
        "rates": rates,
    }
    values = {
        **{
            f"regression under {name}": [
                result.log_likelihood,
                result.k,
                result.r_squared,
                *result.coefficients["estimate"],
            ]
            for name, result in regressions.items()
        },
        "errors of a regression": regression.coefficients["se"].tolist(),
        "prediction": predicted.select_dtypes("number").iloc[0].tolist(),
        **{f"driven: {name}": [result.log_likelihood, result.k, *result.params] for name, result in driven.items()},
    }
    labels = {f"parameters of {name}": list(result.params.index) for name, result in driven.items()}
    labels["names of coefficients"] = list(regression.coefficients.index)
    return {
        "columns": {key: list(table.columns) for key, table in columns.items()} | labels,
        "names": {"regression": _list_public_names(regression), "verdict": _list_public_names(verdict)},
        "values": values,
    }


def collect_multivariate_outputs():
    """Collect columns, attributes and values for several traits, signal, influence, groups and discrete responses."""
    tree, traits = qbd.datasets.load("mammals")
    table = traits.assign(size=["large" if mass > 100 else "small" for mass in traits["body_mass"]])
    joint = qbd.multivariate(tree, traits, "BM", transform="log", n_jobs=1)
    signal = qbd.phylogenetic_signal(tree, traits, transform="log", permutations=9, rng=0)
    groups = qbd.regress(tree, "log(home_range) ~ log(body_mass) * size", table, "BM", n_jobs=1)
    binary = qbd.regress(tree, "I(home_range > 5) ~ log(body_mass)", table, "Lambda", n_jobs=1)
    tables = {
        "multivariate models": joint.table,
        "multivariate ancestors": joint.ancestral_states(),
        "signal": signal,
        "influence": qbd.GaussianTraitModel(tree, traits["body_mass"], transform="log").fit().influence(),
        "influence on a regression": groups.influence(),
        "means": groups.means("size"),
        "slopes": groups.slopes("log(body_mass)", by="size"),
        "contrasts": groups.contrasts("size"),
    }
    return {
        "columns": {key: list(table.columns) for key, table in tables.items()},
        "names": {"multivariate": _list_public_names(joint), "components": _list_public_names(joint.pca())},
        "values": {
            "multivariate BM": [joint.log_likelihood, joint.k, *joint.rate_matrix.to_numpy().ravel().tolist()],
            "signal": [*signal["K"], *signal["lambda"]],
            "binary regression": [binary.log_likelihood, binary.k],
        },
    }


def collect_interface():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qbd.QBDWarning)  # Advice may be added or reworded.
        interface = {
            "signatures": collect_signatures(),
            "flags": collect_flags(),
            "files": collect_output_files(),
            **collect_library_outputs(),
        }
        for collect_outputs in (collect_exact_outputs, collect_two_trait_outputs, collect_multivariate_outputs):
            for section, entries in collect_outputs().items():
                interface[section] |= entries
    return interface


def filter_documented(interface):
    """Remove from `interface` the attributes that the API page omits, which may change."""
    documented_names = set(
        re.findall(r"\w+", " ".join(re.findall(r"`(.+?)`", (ROOT / "docs" / "guide" / "api.md").read_text("utf-8"))))
    )

    def is_listed(path):
        *_, owner, name = path.split(".")
        owner_class = getattr(qbd.models, owner, None)
        return name in (
            PUBLIC_MODEL_ATTRIBUTES
            if inspect.isclass(owner_class) and issubclass(owner_class, qbd.models.Model)
            else documented_names
        )

    return interface | {
        "signatures": {path: arguments for path, arguments in interface["signatures"].items() if is_listed(path)},
        "names": {
            key: [name for name in names if name in documented_names] for key, names in interface["names"].items()
        },
    }


def filter_unrecorded(interface):
    """Remove the entries that an earlier record has. A value is recorded once, even if its last digits differ."""
    for path in RECORDS:
        for section, entries in json.loads(path.read_text(encoding="utf-8")).items():
            for key, old in entries.items():
                if section == "values" or interface[section].get(key) in (old, []):
                    interface[section].pop(key, None)
    return interface


if __name__ == "__main__":
    sections = [
        f"{json.dumps(key)}: {{\n"
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for key, entries in filter_unrecorded(filter_documented(collect_interface())).items()
    ]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(sections) + "\n}\n", encoding="utf-8")
