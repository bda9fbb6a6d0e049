"""Print the table of cross-validated scores in docs/checks.md.

Run `python -m tests.benchmarks.cross_validation`. It needs both real data sets.
"""

import warnings

import bayes_dvine as bd

VINES = {
    "D-vine (Model B)": bd.Vine(),
    "D-vine, Gaussian": bd.Vine(["gaussian"]),
    "D-vine, stationary": bd.Vine(stationary=True),
    'D-vine, stationary, `tau="~ gap"`': bd.Vine(stationary=True, tau="~ gap"),
    'D-vine, `tau="~ gap"`': bd.Vine(tau="~ gap"),
    "D-vine, families shared across lengths": bd.Vine(across_lengths="families"),
    "D-vine, separate by length (Model A)": bd.Vine(across_lengths="separate"),
}
COLUMNS = {
    "log_score": ("Log score", 3),
    "log_score_diff": ("Behind the best", 3),
    "pinball": ("Pinball loss", 4),
    "coverage_50": ("50 % coverage", 3),
    "coverage_90": ("90 % coverage", 3),
}


def print_table(title, formula, data, vines, **panel):
    models = {
        "LMM, AR(1)": bd.LMM(formula, data, **panel, errors="ar1"),
        "LMM, AR(1), random slope": bd.LMM(
            formula, data, **panel, errors="ar1", random=f"~ {panel['time']}"
        ),
    }
    models |= {name: bd.DVineModel(formula, data, **panel, vine=v) for name, v in vines.items()}
    scores = bd.cross_validate(models, folds=5, method="mle", seed=0, progress=False)
    print(f"\n{title}: `{formula}`, {scores['n'].iloc[0]:,} measurements\n")
    print(f"| Model | {' | '.join(heading for heading, _ in COLUMNS.values())} |")
    print("| --- " * (len(COLUMNS) + 1) + "|")
    for name, row in scores.iterrows():
        cells = [f"{row[k]:.{n}f} ({row[k + '_se']:.{n}f})" for k, (_, n) in COLUMNS.items()]
        print(f"| {name} | {' | '.join(cells).replace('-', '−')} |")
    print("", *scores.attrs["notes"], sep="\n", flush=True)


def main():
    warnings.simplefilter("ignore", bd.DataWarning)  # Thin edges, in every fold.
    cohorts = {
        "Heart valve": (
            "log_lvmi ~ size + sex + bsa + time",
            bd.datasets.heart_valve(),
            {"subject": "num", "time": "time"},
        ),
        "PBC": (
            "np.log(bili) ~ age + sex + years",
            bd.datasets.pbc(),
            {"subject": "id", "time": "years"},
        ),
    }
    stationary = {name: vine for name, vine in VINES.items() if vine.stationary}
    for name, (formula, data, panel) in cohorts.items():
        print_table(f"{name}, five visits", formula, data, VINES, **panel, max_visits=5)
        print_table(f"{name}, all visits", formula, data, stationary, **panel)


if __name__ == "__main__":
    main()
