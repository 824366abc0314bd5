"""The studies of Dezeure, Bühlmann and Zhang (2017, section 5). About 20 minutes on one core.

Name tables to run only those: signals, defaults, familywise, coverage, riboflavin. The last needs
RIBOFLAVIN, the path of hdi's riboflavin table with its response named y.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np

import dhboot as dh
from bench.studies.designs import print_row, riboflavin, share, toeplitz

SETTINGS = {
    "default": ({}, "auto"),
    'wild, `null="complete"`': ({"null": "complete"}, "wild"),
    "residual, plain errors": ({"robust": False}, "residual"),
    "residual, robust errors": ({"null": "complete"}, "residual"),
}
DEFAULT, COMPLETE, PLAIN, ROBUST = SETTINGS


def mammen_design(rng: np.random.Generator) -> np.ndarray:
    return rng.normal(size=(50, 250)) * rng.uniform(1, 3, (50, 1)) / 2


def genotypes(rng: np.random.Generator) -> np.ndarray:
    return 1.0 * rng.binomial(2, rng.uniform(0.05, 0.5, 500), (100, 500))


def errors_of(rng: np.random.Generator, X: np.ndarray, law: str) -> np.ndarray:
    n, normal = len(X), rng.normal(size=len(X))
    if law == "cases":
        return 1.0 * (normal > 1.036)
    if law == "mixture":
        mixed = np.where(rng.random(n) < 0.5, 0.5 + 1.2 * normal, -0.5 + 0.7 * normal)
        return mixed * ((X[:, :5] ** 2).sum(axis=1) - 13 / 3 + 1)
    return {"normal": normal, "χ²": (normal**2 - 1) / 2**0.5, "unequal": normal * X[:, 0]}[law]


def three_slopes(rng: np.random.Generator, p: int, kind: int) -> np.ndarray:
    """The paper's six kinds of signal, at random places."""
    low, high = [(0, 2), (0, 4), (-2, 2), (1, 1), (2, 2), (10, 10)][kind % 6]
    slopes = np.zeros(p)
    slopes[rng.choice(p, 3, replace=False)] = rng.uniform(low, high, 3)
    return slopes


def runs(rng, X, y, settings, n_resamples: int) -> Iterator:
    alpha = "cv"
    for name in settings:
        options, scheme = SETTINGS[name]
        estimator = dh.DebiasedLasso(alpha, **options)
        result = dh.bootstrap(
            estimator, X, y, scheme=scheme, n_resamples=n_resamples, rng=rng, progress=False
        )
        alpha = result.tuning["alpha"]  # it is the same under every setting
        yield result


def familywise_rows(name, design, law, signal, count, published, each=60) -> None:
    """`published` maps the settings to run to the paper's figures. A design serves `each` times."""
    rng, found = np.random.default_rng(list(name.encode())), []
    for number in range(count):
        if number % each == 0:
            X = design(rng)
        slopes = three_slopes(rng, X.shape[1], number) * signal
        y, rows = X @ slopes + errors_of(rng, X, law), []
        for result in runs(rng, X, y, published, 199):
            rejected = result.pvalues(adjust="westfall-young") <= 0.05
            low, high = result.confidence_interval(simultaneous=True)
            missed = ((slopes < low) | (slopes > high)).any()
            power = rejected[slopes != 0].sum() / 3
            rows.append((rejected[slopes == 0].any(), missed, power, result.effective_tests()))
        found.append(rows)
    for (setting, figure), rows in zip(published.items(), np.swapaxes(found, 0, 1), strict=True):
        errors, missed, power, tests = rows.T
        shown = f"{power.mean():.2f}" if signal else ""
        tested = f"{np.median(tests):,.0f}"
        print_row(name, setting, count, share(errors), share(missed), shown, tested, figure)
        name = ""


def familywise_header() -> None:
    print_row(
        *("data", "setting", "data sets", "familywise error", "simultaneous intervals miss"),
        *("power", "effective tests", "published"),
        header=True,
    )


def familywise() -> None:
    def correlated(rng):
        return toeplitz(rng, 100, 500)

    paper = {DEFAULT: "", COMPLETE: "", PLAIN: "near 0.05; about 300 tests"}
    familywise_header()
    familywise_rows("Toeplitz, normal errors", correlated, "normal", True, 1200, paper)
    familywise_rows("Toeplitz, χ² errors", correlated, "χ²", True, 600, paper)
    familywise_rows("Toeplitz, unequal variances", correlated, "unequal", True, 900, {DEFAULT: ""})
    familywise_rows("Toeplitz, no signal", correlated, "normal", False, 900, {DEFAULT: ""})
    paper = {DEFAULT: "", ROBUST: "near 0.05"}
    familywise_rows("Mammen's, no signal", mammen_design, "mixture", False, 1500, paper)
    familywise_rows(
        "Genotypes, 15% cases", genotypes, "cases", False, 600, {DEFAULT: "", PLAIN: ""}
    )


def coverage_rows(name, X, slopes, law, published, count=200) -> None:
    rng, found = np.random.default_rng(list(name.encode())), []
    for _ in range(count):
        y = X @ slopes + errors_of(rng, X, law)
        results = list(runs(rng, X, y, [DEFAULT, PLAIN], 999))
        plain = dh.DebiasedLasso(results[0].tuning["alpha"], robust=False)
        results.append(dh.fit(plain, X, y, progress=False))
        found.append([result.confidence_interval() for result in results])
    settings = [DEFAULT, PLAIN, "no bootstrap, plain errors"]
    for setting, figure, ends in zip(settings, published, np.swapaxes(found, 0, 1), strict=True):
        covered = (ends[:, 0] <= slopes) & (slopes <= ends[:, 1])
        mean = f"{covered.mean():.3f} ± {covered.mean(axis=1).std() / count**0.5:.3f}"
        worst = np.sort(covered.mean(axis=0))[:15].mean()
        width = np.mean(ends[:, 1] - ends[:, 0])
        print_row(name, setting, mean, f"{worst:.3f}", f"{width:.3f}", figure)
        name = ""


def coverage() -> None:
    rng = np.random.default_rng(0)
    X, slopes = toeplitz(rng, 100, 500), three_slopes(rng, 500, 2)
    print_row("data", "setting", "mean coverage", "worst 15", "width", "published", header=True)
    published = ["", "the worst are lifted, at no more width", "a few are covered poorly"]
    for law in ("normal", "χ²"):
        coverage_rows(f"Toeplitz, {law} errors", X, slopes, law, published)
    published = ["0.951 (residual, robust errors)", "very poor", "very poor"]
    coverage_rows("Mammen's, no signal", mammen_design(rng), np.zeros(250), "mixture", published)


def signals(count=600) -> None:
    """The default's intervals for the three slopes that are not zero, and for three that are."""
    rng, missed = np.random.default_rng(1), []
    for number in range(count):
        if number % 60 == 0:
            X, nodewise_alpha = toeplitz(rng, 100, 500), "cv"
        slopes = three_slopes(rng, 500, number)
        chosen = np.r_[np.flatnonzero(slopes), rng.choice(np.flatnonzero(slopes == 0), 3, False)]
        estimator, y = dh.DebiasedLasso("cv", nodewise_alpha), X @ slopes + rng.normal(size=100)
        result = dh.bootstrap(estimator, X, y, targets=chosen, n_resamples=199, rng=rng)
        (low, high), nodewise_alpha = result.confidence_interval(), result.tuning["nodewise_alpha"]
        missed.append((slopes[chosen] < low) | (slopes[chosen] > high))
    print_row("slopes", "intervals that miss", header=True)
    for name, part in zip(("not zero", "zero"), np.hsplit(np.array(missed), 2), strict=True):
        print_row(name, f"{part.mean():.3f} ± {part.mean(axis=1).std() / count**0.5:.3f}")


def defaults() -> None:
    """The default alone, on fewer data sets."""
    familywise_header()
    for name, design, law, signal in [
        ("Toeplitz, normal errors", lambda rng: toeplitz(rng, 100, 500), "normal", True),
        ("Toeplitz, unequal variances", lambda rng: toeplitz(rng, 100, 500), "unequal", True),
        ("Mammen's, no signal", mammen_design, "mixture", False),
        ("Genotypes, 15% cases", genotypes, "cases", False),
    ]:
        familywise_rows(name, design, law, signal, 300, {DEFAULT: ""})
    if (data := riboflavin()) is not None:
        result = next(runs(1, *data, [DEFAULT], 1999))
        print(f"\nriboflavin: {result.effective_tests():,.0f} effective tests")


def riboflavin_tables() -> None:
    if (data := riboflavin()) is None:
        sys.exit("Set RIBOFLAVIN to the path of the riboflavin table.")
    X, y = data
    design = np.ascontiguousarray(X)
    familywise_header()
    published = {DEFAULT: "", PLAIN: "0.02; 1,264 tests"}
    familywise_rows("riboflavin's design", lambda _: design, "normal", True, 180, published)
    print()
    print_row("setting", "least adjusted p-values", "effective tests", header=True)
    for setting, result in zip(
        [DEFAULT, PLAIN], runs(1, X, y, [DEFAULT, PLAIN], 7999), strict=True
    ):
        adjusted = result.pvalues(adjust="westfall-young")
        genes = ", ".join(f"{X.columns[j]} {adjusted[j]:.2f}" for j in adjusted.argsort()[:2])
        print_row(setting, genes, f"{result.effective_tests():,.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dh.ResultWarning)
    tables = {"signals": signals, "defaults": defaults}
    tables |= {"familywise": familywise, "coverage": coverage, "riboflavin": riboflavin_tables}
    for table in sys.argv[1:] or tables:
        tables[table]()
        print()
