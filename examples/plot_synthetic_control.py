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
# its own degree. From 2010 on, a policy lowers Treated by 1.5 more each year.
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skcara import SimplexRegression, plot, project

rng = np.random.default_rng(0)
years = np.arange(1990, 2020)
time = np.linspace(0, 1, len(years))
trends = np.column_stack([np.ones_like(time), time, np.sin(7 * time)])
sides, lands = ["North", "South", "East", "West"], ["Coast", "Hills", "Lakes", "Plain", "Vale"]
regions = [f"{side} {land}" for side in sides for land in lands]
loadings = pd.DataFrame(rng.normal([100, 0, 0], [15, 25, 8], (20, 3)), regions)
loadings.loc["Treated"] = [0.5, 0.3, 0.2] @ loadings.nlargest(3, 1)

panel = pd.DataFrame(trends @ loadings.T.to_numpy(), years, loadings.index)
panel += rng.normal(0, 0.7, panel.shape)
true_effect = -1.5 * np.arange(1, 11)
panel.loc[2010:, "Treated"] += true_effect


# %%
# The fit, and the placebo runs
# -----------------------------
# A placebo run pretends that a donor was treated, and fits it by the other donors. One call makes
# them all: there the regions are rows, and ``allowed`` keeps each from using itself.
def study(panel, treated, start):
    """Return the fitted model, and each region's gap from its synthetic control."""
    donors, before = panel.drop(columns=treated), panel.index < start
    model = SimplexRegression().fit(donors[before], panel.loc[before, treated])

    others = ~np.eye(donors.shape[1], dtype=bool)
    placebo = project(donors[before].T, donors[before].T, eps=0, allowed=others)
    gaps = donors - donors.to_numpy() @ placebo.weights.T
    gaps[treated] = panel[treated] - model.predict(donors)

    naive = panel[treated] - donors.mean(axis=1)
    ratios = (gaps[~before] ** 2).mean() / (gaps[before] ** 2).mean()
    rank = (ratios >= ratios[treated]).sum()
    print(model.decomposition_.to_frame().round(4).to_string(index=False))
    print(f"{'':36}RMSE before   mean effect")
    for name, gap in [
        ("synthetic control", gaps[treated]),
        ("baseline: difference in differences", naive - naive[before].mean()),
    ]:
        print(f"{name:36}{np.sqrt((gap[before] ** 2).mean()):11.2f}{gap[~before].mean():14.2f}")
    print(f"By its error after over its error before, {treated} ranks {rank} of {len(ratios)}")
    return model, gaps


model, gaps = study(panel, "Treated", 2010)
print(f"The true mean effect is {true_effect.mean():.2f}")


# %%
# The counterfactual
# ------------------
def draw(panel, treated, start, model, gaps, **figure):
    _, (left, middle, right) = plt.subplots(
        1, 3, figsize=(11, 3.5), width_ratios=[2, 3, 3], layout="constrained", **figure
    )
    plot.weights(model.decomposition_, ax=left)
    left.set(title="donors", ylabel="", xlim=(0, 0.6))
    middle.plot(panel[treated], "k", label=treated)
    middle.plot(panel[treated] - gaps[treated], "C0--", label="synthetic control")
    middle.plot(panel.drop(columns=treated).mean(axis=1), ":", color="0.5", label="donors' mean")
    middle.set(title="counterfactual", xlabel="year", ylabel="outcome")
    right.plot(gaps.drop(columns=treated), color="0.8", linewidth=0.8)[0].set_label("placebo runs")
    right.plot(gaps[treated], "k", label=treated)
    right.set(title="gap from the synthetic control", xlabel="year")
    for ax in (middle, right):
        ax.axvline(start - 0.5, color="C3", linewidth=0.8)
        ax.legend(frameon=False)


draw(panel, "Treated", 2010, model, gaps, num="synthetic_control")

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
    draw(sales, "California", 1989, california, sales_gaps)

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
