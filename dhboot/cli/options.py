"""The groups of options that commands share."""

from dataclasses import dataclass
from typing import Annotated as A
from typing import Any

import typer

ESTIMATORS = {
    "ols": "OLS",
    "huber": "Huber",
    "quantile-regression": "QuantileRegression",
    "logistic": "Logistic",
    "poisson": "Poisson",
    "lasso": "Lasso",
    "debiased-lasso": "DebiasedLasso",
    "marginal": "Marginal",
    "mean": "Mean",
    "variance": "Variance",
    "quantile": "Quantile",
    "correlation": "Correlation",
}
Text = str | None
Names = list[str] | None
_FORMATS = "A store, or files: CSV or TSV (gzip too), Parquet, xlsx, .dta, .npy, .bed or .h5ad."
Data = A[list[str], typer.Argument(help=_FORMATS, metavar="DATA...")]


def names(given: Names) -> list[str] | None:
    r"""Commas separate names, and \, is a comma within one."""
    if not given:
        return None
    parts = (part for text in given for part in text.replace("\\,", "\0").split(","))
    return [part.replace("\0", ",").strip() for part in parts if part.strip()]


def option(panel: str, text: str, *flags: str, value: str | None = None) -> Any:
    return typer.Option(*flags, help=text, metavar=value, rich_help_panel=panel)


def _names(panel: str, text: str) -> Any:
    return option(panel, f"{text} Repeat it, or separate names by commas.", value="NAMES")


SampleWeight = A[Text, option("Data", "The column of row weights.", value="NAME")]
Reported = A[Names, _names("Estimator", "The parameters to report. Default: all.")]


@dataclass
class Roles:
    response: A[
        Text, option("Data", "The column that is y; for genotypes, or its file.", value="NAME")
    ] = None
    groups: A[
        Names,
        option("Data", "The column that labels clusters. Two make them two-way.", value="NAMES"),
    ] = None
    sample_weight: SampleWeight = None


FormulaOption = A[
    Text, option("Data", "Such as 'log(wage) ~ policy * female | state + year'.", value="TEXT")
]
Strata = A[Text, option("Data", "The column of strata, each resampled alone.", value="NAME")]
Responses = A[Names, _names("Data", "Several responses, for ols or marginal.")]
Labels = A[Names, _names("Data", "Further columns to keep as codes, such as factors to absorb.")]
_FILES = "Reading table files"


@dataclass
class Reading:
    columns: A[Names, _names("Data", "The columns of X. Default: all others.")] = None
    exclude: A[Names, _names("Data", "Columns to leave out.")] = None
    categorical: A[Names, _names("Data", "Columns to turn into indicators, as text is.")] = None
    missing: A[str, option("Data", "error; drop, for incomplete rows; or mean, to fill X.")] = (
        "error"
    )
    samples: A[
        Names, option("Data", "Traits and covariates by sample id, for genotypes.", value="FILE")
    ] = None
    missing_values: A[Names, _names(_FILES, "What means missing, in place of NA.")] = None
    total_row: A[Text, option(_FILES, "For a last row of sums: error, drop or keep.")] = None
    delimiter: A[Text, option(_FILES, "Between fields. Default: detected.")] = None
    decimal: A[Text, option(_FILES, "The decimal mark. Default: detected.")] = None
    encoding: A[Text, option(_FILES, "Such as utf-8 or cp1252. Default: detected.")] = None
    skip_rows: A[int | None, option(_FILES, "Lines above the header.")] = None
    header: A[bool | None, option(_FILES, "Whether the first line holds names.")] = None
    sheet: A[Text, option(_FILES, "The sheet of a workbook.")] = None
    value_labels: A[bool | None, option(_FILES, "Whether Stata's labels make categories.")] = None


StorageOptions = A[
    Names,
    option("Running", "For an object store, such as endpoint_url=URL.", value="KEY=VALUE"),
]


def _setting(text: str, *flags: str) -> Any:
    return option("Estimator", text, *flags)


@dataclass
class Estimating:
    estimator: A[Text, _setting(f"{', '.join(ESTIMATORS)}. Default: ols; to select, lasso.")] = None
    targets: Reported = None
    fit_intercept: A[bool | None, _setting("Default: with.", "--intercept/--no-intercept")] = None
    collinear: A[Text, _setting("error, or drop to give NaN for dependent columns.")] = None
    absorb: A[Names, _names("Estimator", "For ols: fixed effects, such as state,firm^year.")] = None
    q: A[list[float] | None, _setting("The quantile, or several. Default: 0.5.", "--q")] = None
    k: A[float | None, _setting("Huber's constant. Default: 1.345.", "--k")] = None
    scale: A[Text, _setting("Huber's scale: mad, or a number.")] = None
    ddof: A[int | None, _setting("The variance's divisor is n less this. Default: 1.")] = None
    covariates: A[Names, _names("Estimator", "What marginal slopes are adjusted for.")] = None
    alpha: A[Text, _setting("The lasso's penalty: cv, or a number.")] = None
    threshold: A[Text, _setting("The lasso's threshold: auto, or a number.")] = None
    nodewise_alpha: A[Text, _setting("The nodewise penalty: cv, or a number.")] = None
    nodewise_store: A[Text, _setting("A folder that keeps nodewise fits between runs.")] = None
    standardize: A[bool | None, _setting("Scale columns for the lasso. Default: yes.")] = None
    robust: A[bool | None, _setting("Robust errors for debiased-lasso. Default: yes.")] = None
    null: A[Text, _setting("For debiased-lasso: auto, guarded or complete.", "--null-model")] = None
    retune: A[bool | None, _setting("Cross-validate in each replicate. Default: no.")] = None


Resamples = A[int, option("Resampling", "How many replicates.", value="B")]


@dataclass
class Resampling:
    scheme: A[
        str,
        option(
            "Resampling",
            "auto, wild, restricted-wild, hadamard-wild, jackknife-wild, predicted-wild, "
            "floored-wild, leverage-wild, one-step, "
            "residual, residual-leverage, predicted-error, deconvolution, parametric, "
            "perturbation, pairs, adjusted-pairs, xyz-pairs, poisson, bayesian, uniform, blocks, "
            "double-or-nothing, order-statistic, exhaustive or multiplier.",
        ),
    ] = "auto"
    resamples: Resamples = 1999
    studentize: A[bool | None, option("Resampling", "A standard error in each replicate.")] = None
    multiplier: A[
        Text, option("Resampling", "For wild schemes: rademacher, gaussian, mammen or webb.")
    ] = None
    leverage: A[
        bool | None,
        option("Resampling", "For wild and restricted-wild. Without it, the latter is WCR-C."),
    ] = None
    block_length: A[
        int | None, option("Resampling", "For blocks: the rows in each. By default from the data.")
    ] = None
    block_kind: A[Text, option("Resampling", "For blocks: circular, moving or stationary.")] = None


Scheduler = A[Text, option("Running", "A Dask scheduler. Default: this machine.", value="ADDRESS")]
ShowProgress = A[bool | None, option("Running", "Default: on long runs.")]


@dataclass
class Writing:
    overwrite: A[bool, typer.Option("--overwrite", help="Replace a dataset that is there.")] = False
    scheduler: Scheduler = None
    progress: ShowProgress = None
    storage_option: StorageOptions = None


@dataclass
class Running:
    seed: A[int | None, option("Running", "Default: a fresh one, which is printed.")] = None
    scheduler: Scheduler = None
    out: A[
        Text, option("Running", "A store for the result. The same command resumes.", value="STORE")
    ] = None
    progress: ShowProgress = None
    storage_option: StorageOptions = None
    out_storage_option: A[
        Names, option("Running", "For --out. Default: those above, less anon.", value="KEY=VALUE")
    ] = None


Format = A[str, option("Output", "table, csv or json.")]
Top = A[int, option("Output", "The most rows in a table; the strongest are kept.")]
Page = A[Text, option("Output", "Also write a self-contained page.", value="FILE")]
ExpectedFalse = A[float, option("Output", "For stability selection: false selections allowed.")]


@dataclass
class Selected:
    format: Format = "table"
    expected_false: ExpectedFalse = 1.0
    top: Top = 30
    html: Page = None


@dataclass
class Output:
    format: Format = "table"
    confidence_level: A[float, option("Output", "Of the intervals.")] = 0.95
    method: A[
        str,
        option(
            "Output",
            "auto, percentile, basic, normal, t, bc, bca, expanded-bca, studentized, "
            "order-statistic, fieller or inverted.",
        ),
    ] = "auto"
    adjust: A[
        str, option("Output", "auto, step-down, westfall-young, holm, bonferroni or fdr.")
    ] = "auto"
    tested: A[
        Names,
        option(
            "Output",
            "What p-values test against: a number, or NAME=NUMBER for each. Default: 0.",
            "--null",
            value="NULL",
        ),
    ] = None
    joint_test: A[Names, _names("Output", "Parameters to test at once, by a Wald test.")] = None
    tail: A[bool | None, option("Output", "P-values below 1/(B + 1), by a law or a fit.")] = None
    top: Top = 30
    html: Page = None


@dataclass
class Simulation:
    rows: A[int, typer.Option(help="n.")]
    columns: A[int, typer.Option(help="p.")]
    signals: A[int | None, typer.Option(help="How many slopes are not zero. Default: 5.")] = None
    effect: A[float, typer.Option(help="The value of those slopes.")] = 1.0
    correlation: A[float, typer.Option(help="Between neighbouring columns.")] = 0.0
    noise: A[float, typer.Option(help="The errors' standard deviation.")] = 1.0
    errors: A[str, typer.Option(help="normal, laplace, t or heteroskedastic.")] = "normal"
    family: A[str, typer.Option(help="linear, logistic or poisson.")] = "linear"
    dtype: A[str, typer.Option(help="float64 or float32.")] = "float64"
