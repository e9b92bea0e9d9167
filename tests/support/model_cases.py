"""Tables for saved models. tests/stored/models holds a file for each stored case, with the answers that it gave."""

import numpy as np
import pandas as pd
from scipy import sparse

from cops_jax.sklearn import COPSRegressor


def houses(rows, seed):
    """Numbers, categories, flags and dates, with gaps; and two outputs."""
    rng = np.random.RandomState(seed)  # Its draws never change.
    x = pd.DataFrame(
        {
            "area": rng.uniform(40, 200, rows).round(1),
            "town": rng.choice(["Ash", "Birch", "Cedar"], rows),
            "garden": rng.rand(rows) < 0.5,
            "sold": pd.Timestamp("2023-01-01", tz="UTC") + pd.to_timedelta(rng.randint(700, size=rows), "D"),
        }
    )
    price = 2 * x["area"] + 60 * (x["town"] == "Ash") + 20 * x["garden"] + 5 * rng.randn(rows)
    x.loc[::9, "area"] = np.nan
    return x, pd.DataFrame({"price": price.round(1), "rent": (price / 20 + rng.randn(rows)).round(2)})


def as_sparse(x):
    return sparse.csr_array(np.column_stack([x["area"], x["town"] == "Ash", x["garden"]]).astype(float))


# name: (the estimator's settings, how X is made from the table, the columns of y)
CASES = {
    "groups": ({"group_by": "town", "bounds": (0, None)}, lambda x: x, "price"),
    "learned": ({"density": "learned"}, lambda x: x, "price"),
    "outputs": ({}, lambda x: x, ["price", "rent"]),
    "boxes": ({"density": "local"}, lambda x: x[["area"]].fillna(100).to_numpy(), "price"),
    "sparse": ({"cv": 2}, as_sparse, "price"),
}


def fitted(name, rows=150):
    settings, as_x, outputs = CASES[name]
    x, y = houses(rows, 0)
    return COPSRegressor(**settings).fit(as_x(x), y[outputs])


def answers(name, model):
    _, as_x, outputs = CASES[name]
    x, y = houses(20, 1)
    x = as_x(x)
    return {"point": model.predict(x), "hull": model.predict_interval(x), "p": model.p_values(x, y[outputs])}
