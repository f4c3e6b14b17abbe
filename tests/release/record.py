"""Record what a release offers and answers, for the tests beside this file to hold it to.

Run it with a checkout of the release first on PYTHONPATH. It writes a folder named for the version
that it finds, and never overwrites one. ``0.2.0/`` is commit c2a335c. ``0.1.0/`` is commit 5de0ce0,
with the models and questions that it could serve, and a file for each of its pickles.
"""

import gzip
import inspect
import json
import lzma
import pickle
import pkgutil
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner

import qiv
from qiv.cli import main

# Each model's columns, constructor arguments and extra arguments of `fit`.
MODELS = {
    "wide-selected": (70, {}, ()),
    "wide-kept-groups": (70, {"keep": ["x0", "x3"]}, ("groups",)),
    "wide-common-factor": (70, {"include": ["x0"], "lean": False}, ()),
    "tall": (6, {"keep": ["x0", "x3"], "covariance": "classical"}, ()),
    "tall-levels-variances": (6, {"include": ["site"]}, ("noise_variance",)),
    "exact": (6, {"keep": ["x0"], "instrument": "exact"}, ()),
    "method1": (12, {"instrument": "method1"}, ()),
    "method2": (12, {"keep": ["x0", "x3"], "instrument": "method2"}, ("groups",)),
    "wide-dense": (70, {"keep": ["x0"]}, ()),
    "wide-weights": (70, {"include": ["x0"]}, ("sample_weight",)),
    "estimated-variances": (6, {"keep": ["x0"]}, ("estimate",)),
    "absorbed": (6, {"keep": ["x0", "x3"]}, ("absorb",)),
    "two-way": (6, {"keep": ["x0", "x3"]}, ("two-way",)),
    "formula-levels": (6, {"controls": ". + x4:x5 + C(site):x4"}, ()),
    "formula-panel": (6, {"cluster": "firm", "weights": "w"}, ()),
}
FORMULAS = {
    "formula-levels": "y ~ x0 * site + bs(x1, df=4) + center(x3)",
    "formula-panel": "y ~ x0 + I(x3**2) | firm + year",
}
ROWS, NEW_ROWS = 48, 4
EXTRAS = {
    "groups": {"groups": np.arange(ROWS) // 3},
    "two-way": {"groups": np.column_stack([np.arange(ROWS) // 6, np.arange(ROWS) % 6])},
    "noise_variance": {"noise_variance": np.linspace(1, 3, ROWS)},
    "estimate": {"noise_variance": "estimate"},
    "sample_weight": {"sample_weight": np.linspace(1, 3, ROWS)},
    "absorb": {"absorb": ["firm", "year"]},
}
REPRODUCE = ["reproduce", "--table", "3", "--reps", "2", "--jobs", "1", "--out"]
SIMULATE = ["simulate", "--rows", "40", "--out"]

ESTIMATES = {
    "summary": lambda m, X: m.summary(),
    "simultaneous": lambda m, X: m.summary(alpha=0.1, simultaneous=True),
    "cov_params": lambda m, X: m.cov_params(),
    "linear_test": lambda m, X: m.linear_test(m.kept_names_, 0.5),
    "predict_working": lambda m, X: m.predict_working(X),
    "predict_refit": lambda m, X: m.predict_refit(X),
    "selection_path": lambda m, X: m.selection_ and m.selection_path()[0].at(m.selection_.lam),
    "attributes": lambda m, X: {
        name: getattr(m, name)
        for name in (
            *("selected_", "kept_names_", "coef_", "intercept_", "guarantee_", "notes_"),
            *("warnings_", "n_samples_", "n_features_in_", "feature_names_in_"),
        )
    },
}
PREDICTIONS = {
    "predict": lambda m, X: m.predict(X),
    "predict_interval": lambda m, X: m.predict_interval(X, alpha=0.2),
    "predict_g": lambda m, X: m.predict_g(X),
    "residuals_": lambda m, X: m.residuals_,
    "fitted_": lambda m, X: m.fitted_,
    "g_": lambda m, X: m.g_,
    "instrument_values_": lambda m, X: m.instrument_values_,
}
DISCOVERIES = {
    "discoveries": lambda m, X: m.discoveries(),
    "candidates": lambda m, X: m.discoveries(0.3, candidates=True),
    "inclusion_probabilities": lambda m, X: m.inclusion_probabilities(),
}
SENSITIVITY = {"sensitivity": lambda m, X: m.sensitivity()}
BIAS = {"bias_test": lambda m, X: m.bias_test()}
QUESTIONS = ESTIMATES | SENSITIVITY | PREDICTIONS | DISCOVERIES | BIAS
# A model is pickled at each of these moments in turn, once it has answered the questions.
MOMENTS = {
    "fitted": {},
    "predicted": {"predict": PREDICTIONS["predict"]},
    "discovered": PREDICTIONS | DISCOVERIES,
    "tested": QUESTIONS,
}


def plain(value):
    """Turn an answer into what JSON holds."""
    if isinstance(value, pd.DataFrame):
        return json.loads(json.dumps(value.reset_index().to_dict("list")))
    if hasattr(value, "pvalue"):
        fields = ("statistic", "pvalue", "df", "estimate", "std_error")
        value = {name: getattr(value, name) for name in fields}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return np.asarray(value).tolist()


def example(name):
    """Return X, y and the new rows for one of MODELS."""
    rng, columns, n = np.random.default_rng(0), MODELS[name][0], ROWS + NEW_ROWS
    X = rng.normal(size=(n, columns))
    for j in range(1, columns):
        X[:, j] = 0.7 * X[:, j - 1] + 0.7 * X[:, j]
    if "factor" in name:
        X += rng.normal(size=(n, 1)) * rng.uniform(0.5, 1.5, columns)
    if "dense" in name:
        X[:, 0] = 0.3 * X[:, 0] + X[:, 1:] @ rng.normal(size=columns - 1) / columns**0.5
    y = 3 * X[:, 0] - 2 * X[:, 3] + 0.05 * X.sum(axis=1) + 0.5 * rng.normal(size=n)
    X = pd.DataFrame(X.round(2) + 1).add_prefix("x")
    if "levels" in name:
        X["site"] = rng.choice(["north", "south", "west"], n)
    if name in ("absorbed", "formula-panel"):
        X["firm"], X["year"] = np.arange(n) % 12, np.arange(n) // 12 % 4
    return X[:ROWS], y[:ROWS].round(2), X[ROWS:]


def fit(name):
    """Fit one of MODELS."""
    (X, y, _), (_, options, extras) = example(name), MODELS[name]
    given = {key: value for extra in extras for key, value in EXTRAS[extra].items()}
    with warnings.catch_warnings(action="ignore", category=qiv.QIVWarning):
        if name not in FORMULAS:
            return qiv.QIVRegressor(**options).fit(X, y, **given)
        weights = {"w": np.linspace(1, 3, ROWS)} if "weights" in options else {}
        return qiv.fit(FORMULAS[name], X.assign(y=y, **weights), **options)


def answers(model, name, questions):
    """Ask one of MODELS the questions, about its new rows."""
    new = example(name)[2]
    with warnings.catch_warnings(action="ignore", category=qiv.QIVWarning):
        return {question: plain(ask(model, new)) for question, ask in questions.items()}


def parameters(function):
    """List each parameter's name, its kind, and its default if that is a plain value."""
    listed = []
    for p in inspect.signature(function).parameters.values():
        simple = isinstance(p.default, str | int | float | None)
        default = "required" if p.default is p.empty else repr(p.default) if simple else "optional"
        listed.append(f"{p.name} {p.kind.name.lower()} {default}")
    return listed


def public_names(modules):
    """Map every name in an `__all__`, and every public member of its classes, to its parameters."""
    names = {}
    for module in map(import_module, modules):
        for name in getattr(module, "__all__", ()):
            found = {name: (thing := getattr(module, name))}
            for base in getattr(thing, "__mro__", ()):
                if base.__module__.startswith("qiv"):
                    own = [key for key in vars(base) if key[0] != "_" and "_request" not in key]
                    own = [key for key in own if hasattr(thing, key)]  # coef_ needs a fit
                    found |= {f"{name}.{key}": getattr(thing, key) for key in own}
            for key, value in found.items():
                is_class = inspect.isclass(value) and not issubclass(value, Exception)
                signed = inspect.isfunction(value) or is_class
                names[f"{module.__name__}:{key}"] = parameters(value) if signed else None
    return names


def flags():
    """Map each command's flags to whether they take a value, and to their choices."""
    return {
        f"{name} {flag}": {
            "takes_value": not getattr(option, "is_flag", False),
            "repeats": option.multiple,
            "choices": list(getattr(option.type, "choices", ())),
        }
        for name, command in {"qiv": main, **main.commands}.items()
        for option in command.params
        for flag in (*option.opts, *option.secondary_opts)
        if flag.startswith("-")
    }


def run(*arguments):
    """Run the command, and return its standard output."""
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    return result.stdout


def outputs(table):
    """Return the JSON report and the CSV headers that the command writes for a table."""
    fitting = ["fit", table, "-y", "y", "--keep", "x0,x3", "--format"]
    discovering = ["discover", table, "-y", "y", "--format"]
    return {
        "discover_json": json.loads(run(*discovering, "json")),
        "discover": run(*discovering, "csv").splitlines()[0],
        "json": json.loads(run(*fitting, "json", "--predict", table)),
        "summary": run(*fitting, "csv").splitlines()[0],
        "predictions": run(*fitting, "csv", "--predict", table).splitlines()[0],
        "simulate": run(*SIMULATE, "-").splitlines()[0],
    }


def record(folder):
    """Write every fixture into a new folder."""
    folder.mkdir()

    def store(name, thing):
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(thing), mtime=0))

    def write(name, content):
        lines = [f" {json.dumps(key)}: {json.dumps(item)}" for key, item in content.items()]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")

    given = {}
    for name in MODELS:
        model, pickles = fit(name), {}
        for moment, questions in MOMENTS.items():
            given[name] = answers(model, name, questions)
            pickles[moment] = pickle.dumps(model)
        # Compressed together, a model's pickles take little more room than the last of them.
        (folder / f"{name}.pickles.xz").write_bytes(lzma.compress(pickle.dumps(pickles)))
    store("summary", fit("tall").summary())
    store("findings", fit("tall").discoveries())
    write("answers", given)

    X, y, _ = example("tall")
    X.assign(y=y).to_csv(folder / "table.csv", index=False, float_format="%.2f")
    modules = ["qiv", *(found.name for found in pkgutil.walk_packages(qiv.__path__, "qiv."))]
    modules.remove("qiv.__main__")
    write("names", public_names(name for name in modules if not name.startswith("qiv.released")))
    write("command", {"flags": flags(), **outputs(folder / "table.csv")})
    write("modules", {"modules": modules})
    run(*REPRODUCE, folder / "reproduction")
    for checkpoint in sorted((folder / "reproduction" / "checkpoints").iterdir())[1:]:
        checkpoint.unlink()  # as if the run had been stopped


if __name__ == "__main__":
    record(Path(__file__).with_name(qiv.__version__))
