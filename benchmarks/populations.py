"""Tables of cells whose growth, conversion or clones are known, for benchmarks and tests."""

import numpy as np
import pandas as pd


def as_table(clouds, labels, **columns):
    x = np.concatenate(clouds)
    time = np.repeat(range(len(clouds)), list(map(len, clouds)))
    rows = pd.DataFrame(x, columns=[f"x{k}" for k in range(x.shape[1])])
    return rows.assign(time=time, type=np.concatenate(labels), **columns)


def two_types(seed, size=10, gap=5.0, shares=(0.2, 0.67), count=300, speed=0.0):
    """No cell changes its type, while B has these shares. Both may move along their line."""
    random = np.random.default_rng(seed)
    is_b = [random.random(count) < share for share in shares]
    places = [gap * own + speed * time for time, own in enumerate(is_b)]
    clouds = [random.normal(size=(count, size)) + np.outer(x, np.eye(size)[0]) for x in places]
    return as_table(clouds, [np.where(own, "B", "A") for own in is_b])


def conversion(seed, size=10, rate=0.4, count=400, days=4):
    """Cells leave A at exponential times, and take a day to travel 8 sd to B. Nothing grows.

    Also return the share of the first day's A that is B on the last.
    """
    random = np.random.default_rng(seed)
    ways = [(day + 1 - random.exponential(1 / rate, count)).clip(0, 1) for day in range(days)]
    clouds = [random.normal(size=(count, size)) + np.outer(8 * x, np.eye(size)[0]) for x in ways]
    labels = [np.where(x > 0.5, "B", "A") for x in ways]
    return as_table(clouds, labels), 1 - np.exp(-rate * (days - 1))


def dealt_unevenly(adata, seed, size, kinds=("Monocyte", "Baso")):
    """Real cells of two types, of which the second mostly gets the later day."""
    own = adata[adata.obs.state_info.isin(kinds)]
    types, x = own.obs.state_info.astype(str).to_numpy(), np.array(own.obsm["X_pca"][:, :size])
    late = np.random.default_rng(seed).random(len(x)) < np.where(types == kinds[1], 0.75, 0.25)
    return as_table([x[~late], x[late]], [types[~late], types[late]])


def unchanging(seed, size=2, count=300, days=5):
    clouds = np.random.default_rng(seed).normal(size=(days, count, size))
    return as_table(clouds, np.where(clouds[..., 0] > 0, "high", "low"))


def sisters(seed, correlation, size=2, count=300, days=3):
    """Each clone has one cell on each day, which correlates so with the day's before."""
    x = np.random.default_rng(seed).normal(size=(days, count, size))
    for day in range(1, days):
        x[day] = correlation * x[day - 1] + (1 - correlation**2) ** 0.5 * x[day]
    labels, clones = np.where(x[..., 0] > 0, "high", "low"), np.tile(range(count), days)
    return as_table(x + np.arange(days)[:, None, None] * np.eye(size)[-1], labels, clone=clones)


def placebo(seed, count=150):
    """Two arms of one population, with a label that only a cell or two have."""
    random = np.random.default_rng(seed)
    clouds = random.normal(size=(2, 2 * count, 1))
    labels = np.where(clouds[..., 0] > 2.4, "rare", np.where(clouds[..., 0] > 0, "high", "low"))
    return as_table(clouds, labels, arm=np.tile(["a", "b"], 2 * count))


def renewing(seed, count=300, days=4):
    """A steady flow from stem cells, which divide, through transit to mature cells, which die.

    The density stays even under a speed of 1.2 in transit, so all of that is mature in two days.
    """
    random = np.random.default_rng(seed)
    clouds = random.uniform(0, 5, (days, count, 1))
    kinds = np.digitize(clouds[..., 0], [1.5, 3.5])
    labels = np.array(["stem", "transit", "mature"])[kinds]
    return as_table(clouds, labels, rate=0.8 * (1 - kinds.ravel()))


def branching_genes(seed, count=400, days=5, idle=200, responds=True):
    """Cells that lean to one of two fates from the start, as AnnData with genes of four kinds.

    Also return the true mean of each gene among a fate's ancestors, as a function.
    """
    import anndata

    random = np.random.default_rng(seed)
    time, lean = np.repeat(np.arange(days), count), random.normal(size=days * count)
    ramp = time / (days - 1)

    def genes(lean, ramp):
        return {
            "early": lean,
            "responder": lean * responds,
            "late": 4 * (lean > 0) * np.clip(2 * ramp - 1, 0, 1) ** 2,
            "clock": 3 * np.sin(2 * ramp) + 0 * lean,
        }

    values = pd.DataFrame(genes(lean, ramp) | {f"idle{k}": 0 * lean for k in range(idle)})
    values += 0.5 * random.normal(size=values.shape)
    x = np.c_[4 * ramp, lean + 3 * ramp * np.sign(lean)] + 0.1 * random.normal(size=(len(time), 2))
    types = np.where(ramp < 0.7, "stem", np.where(lean > 0, "up", "down"))
    obs = pd.DataFrame({"time": time, "type": types}).rename(str)

    def truth(gene, fate, day):
        own = lean[(lean > 0) == (fate == "up")]
        return genes(own, day / (days - 1))[gene].mean()

    return anndata.AnnData(values.rename(str), obs, obsm={"X_pca": x}), truth


def foragers(seed, birds=25, days=40):
    """Birds that are located twice a day. Each rests at one nest, but for a ten-day trip east."""
    random, time = np.random.default_rng(seed), np.arange(0, days + 0.5, 0.5)
    starts, lengths = random.uniform(0, days - 10, (birds, 1)), random.uniform(5, 10, (birds, 1))
    east = lengths * np.sin(np.pi * ((time - starts) / 10).clip(0, 1))
    x = np.c_[east.ravel(), 0 * east.ravel()] + 0.05 * random.normal(size=(east.size, 2))
    rows = {"time": np.tile(time, birds), "bird": np.repeat(range(birds), len(time))}
    return pd.DataFrame(rows).assign(east=x[:, 0], north=x[:, 1])
