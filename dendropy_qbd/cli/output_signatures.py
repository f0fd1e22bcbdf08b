"""Identification of outputs by name and content, in a directory with no manifest, as releases up to 0.3 wrote it."""

import os
import re
from pathlib import Path

_SUBDIRECTORY = "to_report"
_HEADER_BYTES = 4096
_TIMESTAMP_TOLERANCE_SECONDS = 60
_CONTRAST_COLUMNS = rb"(predictor,)?factor,(level|contrast),estimate,se,lower,upper,"
_ANCESTOR_COLUMNS = rb"node,label,is_tip,(trait,measured,)?mean,sd,"
_TABLE_SIGNATURES = {
    "adequacy.csv": rb"statistic,observed,lower,upper,p_value",
    "ancestors.csv": _ANCESTOR_COLUMNS,
    "averaged_ancestors.csv": _ANCESTOR_COLUMNS,
    "coefficients.csv": rb"coefficient,estimate,se,lower,upper,",
    "comparison.csv": rb"model,k,log_likelihood,aic,aicc,",
    "comparison_by_tree.csv": rb"tree,model,k,log_likelihood,",
    "contrasts.csv": _CONTRAST_COLUMNS,
    "correlations.csv": rb"trait_a,trait_b,estimate,lower,upper,",
    "formulas.csv": rb"formula,model,n,k,log_likelihood,",
    "influence.csv": rb"label,expected,residual,p_value",
    "means.csv": _CONTRAST_COLUMNS,
    "nodes.csv": rb"node,label,is_tip,value,phase",
    "paper_tables.csv": rb"dataset,trait,lower,upper,model,",
    "rates.csv": rb"node,age_top,age_foot,",
    "shifts.csv": rb"node,probability,expected,from,to,",
    "signal.csv": rb"trait,K,K_p_value,lambda,",
    "slopes.csv": _CONTRAST_COLUMNS,
    "starts.csv": rb"origin,log_likelihood,finished,agrees,",
    "terms.csv": rb"term,.*statistic,.*p_value",
    "trees.csv": rb"tree,label,.*log_likelihood,",
}
# The commands that write these write no document. Any other table counts only beside `summary.txt`, as a user's
# `to_csv` of a result can have the same name and header.
_STANDALONE_TABLES = ("formulas.csv", "nodes.csv", "paper_tables.csv", "signal.csv")
_DOCUMENT_SIGNATURES = {
    "report.html": rb'(?s).*<meta name="generator" content="dendropy-qbd ',
    "result.json": rb'{\s*"format": "dendropy-qbd ',
    "summary.txt": rb"(\S+ for |Regression ).*\n(  Data  |Log-likelihood )",
}
# Other programs could write these, so their modification time must also match that of the files above.
_GENERIC_SIGNATURES = {
    "components.csv": rb"component,variance\n",
    "estimates.csv": rb"trait,rate,",
    "loadings.csv": rb"trait,PC1\b",
    "parameters.csv": rb"parameter,estimate(\n|,se,lower,upper,interval)",
    "predictions.csv": rb"taxon,(mean|probability),lower,upper",
    "rate_matrix.csv": rb"trait,([^,\n]+).*\n\1,",
    "residuals.csv": rb"taxon,residual\n",
    "scores.csv": rb"label,PC1\b",
    "tips.csv": rb"taxon,trait,phase\n",
}
_FIGURE_NAME = re.compile(
    r"(ancestors|comparison|correlations|diagnostics|driver|histogram|phases|phenogram|phylomorphospace"
    r"|rate_through_time|rates|regression|shifts)\.(png|pdf|svg)"
)


def _match_signature(path: Path, signatures: dict[str, bytes]) -> bool:
    if path.name not in signatures:
        return False
    with path.open("rb") as file:
        return re.match(signatures[path.name], file.read(_HEADER_BYTES)) is not None


def _match_generic_signature(path: Path) -> bool:
    if _FIGURE_NAME.fullmatch(path.name):
        return b"matplotlib.org" in path.read_bytes()
    if path.name == "ancestors.nex":
        return b"annotated_by=dendropy_qbd" in path.read_bytes()
    return _match_signature(path, _GENERIC_SIGNATURES)


def find_outputs_by_signature(directory: Path) -> list[Path]:
    """Find the files in `directory`, and in its subdirectory `to_report`, that a command wrote."""
    paths = [*directory.iterdir(), *directory.glob(f"{_SUBDIRECTORY}/*")]
    files = [path for path in paths if os.access(path, os.R_OK) and path.is_file() and not path.is_symlink()]
    tables = [path for path in files if _match_signature(path, _TABLE_SIGNATURES)]
    documents = [path for path in files if _match_signature(path, _DOCUMENT_SIGNATURES)]
    has_analysis = bool(tables) and any(path.name == "summary.txt" for path in documents)
    outputs = tables + documents if has_analysis else [path for path in tables if path.name in _STANDALONE_TABLES]
    if not outputs:
        return []
    timestamps = [path.stat().st_mtime for path in outputs]
    start, end = min(timestamps) - _TIMESTAMP_TOLERANCE_SECONDS, max(timestamps) + _TIMESTAMP_TOLERANCE_SECONDS
    return outputs + [path for path in files if start <= path.stat().st_mtime <= end and _match_generic_signature(path)]
