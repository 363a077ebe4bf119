"""Coverage of crossover's intervals, and size and power of its tests, on trials of 5,000 with GLMs.

python -m benchmarks.crossover_coverage
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import fsolve
from scipy.special import expit

import crossover
from benchmarks._common import markdown, percent, run, study_parser
from crossover import Bins, Kernel, Levels, Scenario, Trial, TwoPhase
from tmle import TMLE, OneStep, Simulation

N = 5000
GRID = np.arange(10) / 10
KERNEL = Kernel(GRID, bandwidth=0.2)
EDGES = [-np.inf, 0.15, 0.65, np.inf]
KNOT = 0.41
PAPER = Scenario()
TWO_PHASE = Scenario(sampled=0.4, closeout=0.5, correlation=0.9)
RARE = Scenario(intercept=-3)


@dataclass(frozen=True)
class Case:
    """One row of the coverage table."""

    title: str
    scenario: Scenario = PAPER
    method: str = "kernel"  # or "levels", "linear", "spline"
    estimator: type[TMLE] = TMLE
    sampling: TwoPhase = field(default_factory=lambda: TwoPhase(probability="pi"))

    def trial(self, data: pd.DataFrame) -> Trial:
        if self.method == "levels":
            data = data.assign(**{name: pd.cut(data[name], EDGES, labels=False) for name in ("S", "Sc")})
        propensity, sampling = (
            None if self.scenario.confounding else 0.5,
            self.sampling if "pi" in data else None,
        )
        return Trial(data, "A", "Y", "S", "Sc", ["W"], propensity=propensity, sampling=sampling)

    def analyse(self, data: pd.DataFrame) -> pd.DataFrame:
        trial, estimator = self.trial(data), self.estimator("glm", "glm", "glm")
        if self.method in ("kernel", "levels"):
            curve = crossover.estimate(trial, KERNEL if self.method == "kernel" else Levels(), estimator)
        elif self.method == "linear":
            curve = crossover.working_model(trial, GRID, 1, estimator)
        else:
            curve = crossover.working_model(trial, GRID, 2, estimator, knots=[KNOT])
        tables = {
            f"{interval}{' band' * band}": curve.summary("log_rr", interval, simultaneous=band).iloc[:, :4]
            for interval in ("fieller", "wald")
            for band in (False, True)
        }
        return pd.concat(tables, names=["interval", "stratum"])

    def truth(self) -> np.ndarray:
        if self.method in ("kernel", "levels"):
            strata = KERNEL if self.method == "kernel" else Bins(EDGES)
            return crossover.true_curve(strata, self.scenario)["log_rr"].to_numpy()
        curve = crossover.true_curve(np.linspace(-3, 3.82, 1000), self.scenario)
        return np.log(self._projection(curve, "risk1") / self._projection(curve, "risk0"))

    def _projection(self, curve: pd.DataFrame, risk: str) -> np.ndarray:
        """The working model's target, from a truncated power basis that spans the same functions."""

        def basis(s: np.ndarray) -> np.ndarray:
            return np.array([s**0, s, s**2, np.maximum(s - KNOT, 0) ** 2])[
                : 2 if self.method == "linear" else 4
            ]

        b, density, truth = basis(curve.index.to_numpy()), curve["psi1"].to_numpy(), curve[risk].to_numpy()
        return expit(
            fsolve(lambda beta: b @ (density * (truth - expit(beta @ b))), -np.eye(len(b))[0]) @ basis(GRID)
        )


CASES = {
    "levels": Case("Three levels", method="levels"),
    "kernel": Case("Kernel"),
    "ipw": Case("Two-phase, IPW TMLE", TWO_PHASE),
    "one-step": Case("Two-phase, one-step", TWO_PHASE, estimator=OneStep),
    "ipw-levels": Case(
        "Two-phase, IPW TMLE, levels, estimated shares", TWO_PHASE, "levels", TMLE, TwoPhase(strata=[])
    ),
    "one-step-levels": Case(
        "Two-phase, one-step, levels, estimated shares", TWO_PHASE, "levels", OneStep, TwoPhase(strata=[])
    ),
    "confounded": Case("Confounded treatment", Scenario(confounding=0.5)),
    "dropout": Case("Dropout that depends on W", Scenario(dropout=0.1)),
    "dropout-two-phase": Case(
        "Dropout and two-phase, one-step", Scenario(dropout=0.1, sampled=0.5, closeout=0.5), estimator=OneStep
    ),
    "linear": Case("Working model, linear", method="linear"),
    "spline": Case("Working model, quadratic spline", method="spline"),
    "rare": Case("4% untreated risk, kernel", RARE),
    "rare-linear": Case("4% untreated risk, working model", RARE, "linear"),
}
ASSUMPTION = {
    "valid": Case("Valid"),
    "valid-no-cases": Case("Valid, 0.1% untreated risk", Scenario(intercept=-6.7)),
    "valid-two-phase": Case(
        "Valid, 0.1% untreated risk, two-phase", Scenario(intercept=-6.7, sampled=0.25, closeout=0.75)
    ),
    "shifted-up": Case("Crossover marker 0.5 SD higher", Scenario(drift=0.275)),
    "shifted-down": Case("Crossover marker 0.5 SD lower", Scenario(drift=-0.275)),
}
VARIATION = {
    "constant": Case("Efficacy is constant", Scenario(covariate=0, marker=0, interaction=0)),
    "varying": Case("Efficacy varies as in the paper"),
}


def assumption_test(case: Case, data: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"p_value": [crossover.check_assumption(case.trial(data), TMLE("glm")).p_value]})


def variation_test(case: Case, data: pd.DataFrame) -> pd.DataFrame:
    model = crossover.working_model(case.trial(data), [KNOT], estimator=TMLE("glm"))
    return pd.DataFrame({"p_value": [model.test_variation()["p_value"]]})


def precision(data: pd.DataFrame) -> pd.DataFrame:
    """Both two-phase estimators on one trial."""
    trial, tables = CASES["ipw"].trial(data), {}
    for kind in (TMLE, OneStep):
        curve = crossover.estimate(trial, KERNEL, kind("gam"))
        tables["psi1", kind.__name__] = curve.estimates.summary()[: len(GRID)].set_axis(GRID)
        tables["log RR", kind.__name__] = curve.summary("log_rr")
    return pd.concat(tables, names=["quantity", "estimator", "stratum"]).iloc[:, :4]


def precision_rows(simulation: Simulation) -> list[dict[str, Any]]:
    rows = []
    for quantity, errors in simulation.results["std_error"].groupby(level="quantity", sort=False):
        ipw, one_step = (errors.xs(name, level="estimator").unstack() for name in ("TMLE", "OneStep"))
        ratios = (one_step / ipw).median(axis=1)
        rows.append(
            {
                "Quantity": quantity,
                "SE, IPW TMLE": f"{ipw.median().mean():.4f}",
                "SE, one-step": f"{one_step.median().mean():.4f}",
                "Ratio within a trial": f"{ratios.mean():.3f} ({ratios.sem():.3f})",
            }
        )
    return rows


def coverage_row(case: Case, simulation: Simulation) -> dict[str, Any]:
    results, truth = simulation.results, case.truth()
    row: dict[str, Any] = {"Design": case.title}
    for interval in ("fieller", "wald", "fieller band", "wald band"):
        runs = results.xs(interval, level="interval").unstack("stratum")
        covers = (runs["lower"] <= truth) & (truth <= runs["upper"])
        row[interval.capitalize()] = percent(
            covers.all(axis=1) if "band" in interval else covers.mean(axis=1)
        )
        if interval == "fieller":
            row["Range"] = f"{100 * covers.mean().min():.1f}-{100 * covers.mean().max():.1f}"
            errors, unbounded = runs["std_error"].median().mean(), np.isinf(runs["upper"]).mean(axis=None)
    return row | {
        "SE": f"{errors:.3f}",
        "Unbounded": f"{100 * unbounded:.1f}",
        "Failed": len(simulation.failures),
    }


def main() -> None:
    parser = study_parser(__doc__, replicates=1000)
    parser.add_argument("--only", nargs="+", choices=[*CASES, *ASSUMPTION, *VARIATION, "precision"])
    options = parser.parse_args()
    for cases, test in ((CASES, None), (ASSUMPTION, assumption_test), (VARIATION, variation_test)):
        rows = []
        for name, case in cases.items():
            if options.only and name not in options.only:
                continue
            generate = partial(crossover.simulate_trial, N, scenario=case.scenario)
            simulation = run(name, generate, case.analyse if test is None else partial(test, case), options)
            if test is None:
                rows.append(coverage_row(case, simulation))
            else:
                rejected = percent(simulation.results["p_value"] <= 0.05)
                rows.append({"Design": case.title, "Rejected": rejected, "Failed": len(simulation.failures)})
        if rows:
            print(markdown(rows), flush=True)
    if not options.only or "precision" in options.only:
        generate = partial(crossover.simulate_trial, N, scenario=TWO_PHASE)
        print(markdown(precision_rows(run("precision", generate, precision, options))))


if __name__ == "__main__":
    main()
