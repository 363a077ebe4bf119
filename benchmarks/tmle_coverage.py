"""Bias and coverage of every tmle estimand on confounded studies of 1,500, against truths by quadrature.

python -m benchmarks.tmle_coverage
"""

from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, logit

from benchmarks._common import markdown, run, study_parser
from tmle import ATC, ATE, ATT, MSM, PAF, PAR, TMLE, Mean, OddsRatio, OneStep, RiskRatio, Study, Subgroups

N = 1500
COVARIATES = ["W1", "W2", "V"]
LEARNERS = ("glm_interaction", "glm", "glm")


def propensity(w: pd.DataFrame) -> pd.Series:
    return expit(0.5 * w.W1 - 0.3 * w.W2 + 0.4 * w.V - 0.2)


def risk(a: Any, w: pd.DataFrame) -> pd.Series:
    return expit(-0.8 + 0.5 * w.W1 - 0.4 * w.W2 + 0.3 * w.V + a * (0.5 + 0.6 * w.W1 - 0.4 * w.V))


def rule(w: pd.DataFrame) -> pd.Series:
    return 1 - w.V


def generate(seed: int) -> pd.DataFrame:
    """Y is the outcome. Z is the same with gaps, and with a strong effect shared within clusters of five."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"W1": rng.normal(size=N), "W2": rng.normal(size=N), "V": rng.integers(2, size=N)})
    data["A"] = rng.binomial(1, propensity(data))
    data["Y"] = rng.binomial(1, risk(data.A, data))
    data["cluster"], data["weight"] = np.arange(N) // 5, rng.integers(1, 5, size=N)
    shared = rng.normal(size=N // 5)[data.cluster] * data.A
    data["Z"] = (data.Y + shared).where(rng.random(N) < expit(1.8 - data.A + 0.5 * data.W1))
    return data


def analyse(data: pd.DataFrame) -> pd.DataFrame:
    study = Study(data, "Y", "A", COVARIATES)
    awkward = Study(data, "Z", "A", COVARIATES, weights="weight", cluster="cluster")
    estimands = [
        ATE(),
        RiskRatio(),
        OddsRatio(),
        ATT(),
        ATC(),
        PAR(),
        PAF(),
        Mean(rule),
        Subgroups("V"),
        MSM("W1"),
    ]
    results = {
        "": TMLE(*LEARNERS).estimate(study, *estimands),
        ", logit link": TMLE(*LEARNERS).estimate(study, MSM("W1", link="logit")),
        ", one-step": OneStep(*LEARNERS).estimate(study, ATE()),
        ", 3 repeats": TMLE(*LEARNERS, repeats=3).estimate(study, ATE()),
        ", with clusters, weights and missing outcomes": TMLE(*LEARNERS).estimate(awkward, ATE(), ATT()),
    }
    tables = [
        r.summary().assign(score=r.influence.mean().abs()).add_suffix(s, axis=0) for s, r in results.items()
    ]
    return pd.concat(tables)


def truths() -> list[float]:
    """In the order of `analyse`."""
    nodes, masses = hermegauss(40)
    w = pd.MultiIndex.from_product([nodes, nodes, [0, 1]], names=COVARIATES).to_frame(index=False)
    mass = np.einsum("i,j,k->ijk", masses, masses, [1, 1]).ravel()
    g, q0, q1 = propensity(w), risk(0, w), risk(1, w)

    def mean(values: pd.Series, among: Any = 1) -> float:
        return float(np.average(values, weights=mass * among))

    def msm(family: Any) -> list[float]:
        x, weights = sm.add_constant(w.W1.to_numpy()), mass / mass.sum()
        control, treated = (
            sm.GLM(q.to_numpy(), x, family, var_weights=weights).fit(tol=1e-12).params for q in (q0, q1)
        )
        return list(np.column_stack([control, treated - control]).ravel())

    ate, att, observed = mean(q1 - q0), mean(q1 - q0, g), mean(g * q1 + (1 - g) * q0)
    return [
        *(ate, mean(q1) / mean(q0), np.exp(logit(mean(q1)) - logit(mean(q0))), att, mean(q1 - q0, 1 - g)),
        *(observed - mean(q0), 1 - mean(q0) / observed, mean(risk(rule(w), w))),
        *(mean(q1 - q0, v == w.V) for v in (0, 1)),
        *msm(sm.families.Gaussian()),
        *msm(sm.families.Binomial()),
        *(ate, ate, ate, att),
    ]


def main() -> None:
    simulation = run("estimands", generate, analyse, study_parser(__doc__, replicates=1000).parse_args())
    rows = [
        {
            "Estimand": str(name).replace(": 1 vs 0", ""),
            "Truth": f"{row.truth:.3f}",
            "Bias": f"{row.bias:.4f} ({row.bias_mcse:.4f})",
            "SD": f"{row.sd:.4f}",
            "Mean SE": f"{row.mean_std_error:.4f}",
            "Coverage": f"{100 * row.coverage:.1f} ({100 * row.coverage_mcse:.1f})",
        }
        for name, row in simulation.summary(truths()).iterrows()
    ]
    print(markdown(rows))
    print(f"Failed: {len(simulation.failures)}. Largest |score|: {simulation.results['score'].max():.1e}.")


if __name__ == "__main__":
    main()
