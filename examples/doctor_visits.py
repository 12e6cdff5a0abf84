"""The r traits that best predict visits to a doctor, by Poisson regression with a free intercept.

The data are statsmodels' copy of the RAND Health Insurance Experiment, as in Cameron and Trivedi's
Microeconometrics. With every trait allowed, the fit is statsmodels' own.
"""

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import jaxlrn


def poisson(x, traits, visits):
    scores = traits @ x["w"] + x["b"]
    return jnp.mean(jnp.exp(scores) - visits * scores)


def main(ridge=0.01, every=1):
    data = sm.datasets.randhie.load_pandas()
    traits, visits = data.exog.to_numpy()[::every], data.endog.to_numpy(float)[::every]
    start = {"w": np.zeros(traits.shape[1]), "b": 0.0}

    @jax.jit
    def fit(r, ridge):
        limits, ridges = {"w": r, "b": None}, {"w": ridge, "b": 0.0}
        return jaxlrn.minimize(poisson, start, r=limits, ridge=ridges, args=(traits, visits))

    path = [fit(r, ridge) for r in range(1, 5)]
    for found in path:
        names = ", ".join(data.exog.columns[np.flatnonzero(found.x["w"])])
        print(f"{found.objective:.5f}, certified: {found.certified}, with {names}")
    full = fit(traits.shape[1], 0.0).x
    theirs = sm.GLM(visits, sm.add_constant(traits), sm.families.Poisson()).fit().params
    difference = np.max(abs(np.append(full["b"], full["w"]) - theirs))
    print(f"With all traits and no ridge, statsmodels' coefficients differ by {difference:.0e}.")
    return path, difference


if __name__ == "__main__":
    main()
