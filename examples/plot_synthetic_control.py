"""
A synthetic control, with placebo runs
======================================

What would have happened to one region without a policy? Blend untreated regions, the donors, so
that they track it before the policy, and follow the blend afterwards. This panel is generated, so
the true effect is known. With ``SKCARA_DATA`` set, Proposition 99 and the Basque Country follow.
"""

# %%
# The panel
# ---------
# A row for each year, and a column for each region. Regions follow three common trends, each to
# its own degree. From 2010 on, a policy lowers Treated by 10.
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV

from skcara import SimplexRegression, plot, project

rng = np.random.default_rng(0)
time = np.linspace(0, 1, 30)
trends = np.column_stack([np.ones(30), time, np.sin(7 * time)])
outcomes = trends @ rng.normal([100, 0, 0], [15, 25, 8], (20, 3)).T
regions = [f"region {at}" for at in range(20)]
panel = pd.DataFrame(outcomes, range(1990, 2020), regions)
panel["Treated"] = panel[["region 2", "region 6", "region 15"]] @ [0.5, 0.3, 0.2]
panel += rng.normal(0, 0.5, panel.shape)
panel.loc[2010:, "Treated"] -= 10


# %%
# The fit, and the placebo runs
# -----------------------------
# A placebo run pretends that a donor was treated, and fits it by the other donors. One call makes
# them all: there the regions are rows, and ``allowed`` keeps each from using itself.
def study(panel, treated, start):
    """Return the fitted model, and each region's difference from its synthetic control."""
    donors, before = panel.drop(columns=treated), panel.index < start
    model = SimplexRegression().fit(donors[before], panel.loc[before, treated])

    others = ~np.eye(donors.shape[1], dtype=bool)
    placebo = project(donors[before].T, donors[before].T, eps=0, allowed=others)
    effects = donors - donors.to_numpy() @ placebo.weights.T
    effects[treated] = panel[treated] - model.predict(donors)

    ridge = RidgeCV().fit(donors[before], panel.loc[before, treated])
    ratios = (effects[~before] ** 2).mean() / (effects[before] ** 2).mean()
    rank = (ratios >= ratios[treated]).sum()
    print(model.decomposition_.to_frame().round(4).to_string(index=False))
    print(f"{'':20}RMSE before   mean effect")
    for name, effect in [
        ("synthetic control", effects[treated]),
        ("baseline: RidgeCV", panel[treated] - ridge.predict(donors)),
    ]:
        print(
            f"{name:20}{np.sqrt((effect[before] ** 2).mean()):11.2f}{effect[~before].mean():14.2f}"
        )
    print(f"By its error after over its error before, {treated} ranks {rank} of {len(ratios)}")
    return model, effects


model, effects = study(panel, "Treated", 2010)


# %%
# The counterfactual
# ------------------
def draw(panel, treated, start, model, effects, outcome="outcome", name=None):
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained", num=name)
    plot.weights(model.decomposition_, ax=left)
    left.set(ylabel="donor")
    right.plot(panel[treated], "k", label=treated)
    right.plot(panel[treated] - effects[treated], "--", label="synthetic control")
    right.axvline(start - 0.5, color="C3", label="policy begins")
    right.set(xlabel="year", ylabel=outcome)
    right.legend()

    _, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    ax.plot(effects.drop(columns=treated), color="0.8", linewidth=0.8)[0].set_label("placebo runs")
    ax.plot(effects[treated], "k", label=treated)
    ax.axvline(start - 0.5, color="C3", label="policy begins")
    ax.set(xlabel="year", ylabel=f"{outcome}, less the synthetic control")
    ax.legend()


draw(panel, "Treated", 2010, model, effects, name="synthetic_control")

# %%
# Predictor weights
# -----------------
# The rows need not be years. Here they are predictors, scaled alike, and ``sample_weight`` says how
# much each counts. Rainfall has nothing to do with the outcome, and misleads unless it counts less.
predictors = panel.loc[:2009].groupby(lambda year: f"mean from {year - year % 5}").mean()
predictors.loc["rainfall"] = np.append(rng.normal(size=20), 3)
predictors = predictors.div(predictors.std(axis=1), axis=0)
donors = panel.drop(columns="Treated")


def effect_by(predictors, sample_weight=None, **options):
    """Fit on predictors, and carry the donors' weights over to the outcome."""
    model = SimplexRegression(**options)
    model.fit(predictors[regions], predictors["Treated"], sample_weight)
    effect = (panel["Treated"] - donors @ model.coef_).loc[2010:].mean()
    return f"mean effect {effect:6.2f}, from {', '.join(model.decomposition_.to_frame()['atom'])}"


print("equal weights:  ", effect_by(predictors))
print("rainfall at 1e-4:", effect_by(predictors, [1, 1, 1, 1, 1e-4]))

# %%
# Ties
# ----
# With only two predictors, many blends match exactly, and they disagree about the effect.
# ``ties="nearest"`` takes the one whose donors are most like the treated region. That makes the
# answer repeatable, not right: only more predictors can do that.
for ties in ("any", "nearest"):
    print(f"ties={ties:8}", effect_by(predictors.iloc[:2], ties=ties))

# %%
# Bounds and a ridge
# ------------------
# A cap keeps any one donor from deciding the answer. A ridge spreads the weights, and so also
# settles ties.
print("no donor over 25%:", effect_by(panel.loc[:2009], bounds=(0, 0.25)))
print("alpha=30:         ", effect_by(panel.loc[:2009], alpha=30))

# %%
# Proposition 99
# --------------
# Cigarette sales in California, whose tobacco programme began in 1989 (Abadie, Diamond and
# Hainmueller, 2010).
folder = os.environ.get("SKCARA_DATA")
if folder and (path := Path(folder, "prop99.npz")).exists():
    data = np.load(path)
    sales = pd.DataFrame(data["donors"].T, data["years"], data["donor_names"])
    sales["California"] = data["target"][0]
    california, sales_gaps = study(sales, "California", 1989)
    draw(sales, "California", 1989, california, sales_gaps, outcome="packs a head")

# %%
# The Basque Country
# ------------------
# Fourteen predictors with given weights (Abadie and Gardeazabal, 2003).
if folder and (path := Path(folder, "basque.npz")).exists():
    data = np.load(path)
    table = pd.DataFrame(data["predictors_std"].T, columns=data["units"])
    treated = table.pop(data["treated"].item())
    basque = SimplexRegression().fit(table, treated, sample_weight=data["V"])
    print(basque.decomposition_.to_frame().round(4).to_string(index=False))
plt.show()
