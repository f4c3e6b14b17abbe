import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def panel():
    """An unbalanced panel with weights, and with firm and year effects in every variable."""
    rng, n = np.random.default_rng(0), 900
    firm, year = rng.integers(60, size=n), rng.integers(25, size=n)
    d, age, z, noise = (
        rng.normal(size=(4, n))
        + rng.normal(size=(4, 60))[:, firm]
        + rng.normal(size=(4, 25))[:, year]
    )
    region = rng.choice(["east", "north", "west"], n)
    y = d + 0.5 * age - z + (region == "west") + noise * (1 + 0.3 * np.abs(d))
    columns = {"y": y, "d": d + 0.3 * z, "age": 40 + 5 * age, "z": z, "region": region}
    return pd.DataFrame(columns | {"firm": firm, "year": year, "w": rng.lognormal(0, 0.5, n)})
