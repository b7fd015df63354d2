"""Writes `wine.csv` into the current folder, for the README's example. It needs scikit-learn.

The data are 13 measurements of 178 Italian wines (Forina and others), from the UCI repository.
"""

from sklearn.datasets import load_wine

wines, cultivar = load_wine(return_X_y=True, as_frame=True)
wines = wines.rename(columns={"od280/od315_of_diluted_wines": "od280/od315"})
wines["cultivar"] = cultivar.map({0: "Barolo", 1: "Grignolino", 2: "Barbera"})
wines.to_csv("wine.csv", index=False)
