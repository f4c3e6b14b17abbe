"""Store a benchmark's results under data/."""

import json
from pathlib import Path

import pandas as pd

from qiv.paper.simulation.checkpoint import versions

DATA = Path(__file__).parents[1] / "data"


def save(name: str, studies: dict[str, pd.DataFrame]) -> None:
    """Write the studies' summaries to NAME.csv, and the versions of the libraries to NAME.json."""
    table = pd.concat(part.assign(study=study) for study, part in studies.items())
    table.insert(0, "study", table.pop("study"))
    table.to_csv(DATA / f"{name}.csv", index=False, float_format="%.5g")
    (DATA / f"{name}.json").write_text(json.dumps({"versions": versions()}, indent=2) + "\n")
