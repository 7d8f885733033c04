"""Generated tables of mixed columns, with their true groups."""

import numpy as np
import pandas as pd


def chosen(rng, levels, shares):
    """A level for each row, from that row's `shares` (n, levels)."""
    return np.array(levels)[np.sum(shares.cumsum(axis=1)[:, :-1] < rng.random((len(shares), 1)), 1)]


def customers(n, seed=0):
    """Three segments. Debts are zero in all of them, which is no group."""
    rng = np.random.default_rng(seed)
    group = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    homes = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.15, 0.15, 0.7]])
    debts = rng.lognormal(np.take([6, 8, 7], group), 0.7)
    table = {
        "customer_id": [f"c{i:06}" for i in rng.permutation(n)],
        "score": rng.normal(np.take([-4, 0, 4], group)),
        "income": rng.lognormal(np.take([9, 10.6, 11.5], group), 0.35),
        "debt": debts * (rng.random(n) > np.take([0.6, 0.3, 0.5], group)),
        "orders": rng.poisson(np.take([2, 25, 9], group)),
        "home": chosen(rng, ["rent", "own", "<family>"], homes[group]),
        "insured": rng.random(n) < np.take([0.2, 0.8, 0.6], group),
        "channel": rng.choice(["web", "shop", "phone"], n),
        "joined": (np.datetime64("2020-01-01") + rng.integers(0, 900, n)).astype(str),
    }
    return pd.DataFrame(table), group


def answers(n, seed=0):
    """Three latent classes, of ten questions with three answers."""
    rng = np.random.default_rng(seed)
    group, favourites = rng.choice(3, n, p=[0.5, 0.3, 0.2]), np.random.default_rng(1)
    shares = (0.1 + 0.7 * np.eye(3)[favourites.permutation(3)] for _ in range(10))
    columns = (chosen(rng, ["no", "maybe", "yes"], own[group]) for own in shares)
    return pd.DataFrame({f"q{i}": own for i, own in enumerate(columns)}), group


def holed(table, share=0.15, seed=0):
    """And where the holes are."""
    hidden = pd.DataFrame(
        np.random.default_rng(seed).random(table.shape) < share, table.index, table.columns
    )
    return table.mask(hidden), hidden
