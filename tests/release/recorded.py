"""Read the fixtures that `record.py` wrote."""

import gzip
import json
import lzma
import pickle
from functools import cache
from pathlib import Path

import pytest
import record

FOLDER = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in FOLDER.glob("*/answers.json"))


@cache
def read(release, name):
    return json.loads((FOLDER / release / f"{name}.json").read_text("utf-8"))


def load(release, name):
    return pickle.loads(gzip.decompress((FOLDER / release / f"{name}.pickle.gz").read_bytes()))


def moments(release):
    return ["fitted", "predicted"] if release == "0.1.0" else list(record.MOMENTS)


def load_model(release, name, moment):
    if release == "0.1.0":
        return load(release, f"{name}-{moment}")
    pickles = pickle.loads(lzma.decompress((FOLDER / release / f"{name}.pickles.xz").read_bytes()))
    return pickle.loads(pickles[moment])


def assert_same(now, then, where):
    """Compare nested answers. A dictionary may have gained keys."""
    if isinstance(then, dict):
        for key in then:
            assert_same(now[key], then[key], f"{where}.{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for pair in zip(now, then, strict=True):
            assert_same(*pair, where)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-6, abs=1e-9, nan_ok=True), where
    else:
        assert now == then, where
