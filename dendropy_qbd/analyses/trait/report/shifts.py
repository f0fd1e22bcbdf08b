"""The text and table on shifts. They use Bayes factors, as a long branch has a high prior probability of change."""

import math

import pandas as pd

from dendropy_qbd._utils.errors import LimitError
from dendropy_qbd._utils.formatting import format_range, format_rounded, format_taxon
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.inference.shifts import STRONG_BAYES_FACTOR, ShiftEvidence, compute_shift_evidence
from dendropy_qbd.reporting.sections import Paragraph, Section, Table

_MAX_NAMED = 3
_MAX_ROUNDED_PROBABILITY = 0.995  # From here a probability would round to 100%.
_MAX_TABLE_ROWS = 10
_MAX_BAYES_FACTOR = 1e6  # Above this, the digits are rounding error.


def _format_percent(probability: float) -> str:
    if probability >= _MAX_ROUNDED_PROBABILITY:
        return "over 99%"
    return "under 1%" if probability <= 1 - _MAX_ROUNDED_PROBABILITY else f"{probability:.0%}"


def _describe_branch_end(branch: pd.Series) -> str:
    """Describe the node at the end of `branch`, a row of `shifts()` with `is_tip` added."""
    first, last = (
        format_taxon(name) if isinstance(name, str) else "an unnamed tip" for name in branch[["tip_a", "tip_b"]]
    )
    if branch["n_tips"] > 1:
        return f"the common ancestor of {first} and {last} ({branch['n_tips']:,} tips)"
    return first if branch["is_tip"] else f"an ancestor of {first}"


def format_bayes_factor(factor: float) -> str:
    if math.isnan(factor):
        return "–"
    return f"over {_MAX_BAYES_FACTOR:,.0f}" if factor > _MAX_BAYES_FACTOR else format_rounded(factor)


def _describe_change(branch: pd.Series) -> str:
    if "change" in branch and branch["direction"]:
        return f"{branch['direction']} (net change {format_rounded(branch['change'])})"
    return str(branch["direction"]) or "–"


def describe_shifts(evidence: ShiftEvidence) -> str:
    terms = evidence.terms
    if evidence.baseline:
        return (
            f"No branch stands out as the place of a {terms.event}: the data do not clearly favour "
            f"{terms.hypothesis} over {evidence.baseline}, which has none."
        )
    expected = format_rounded(evidence.branches["expected"].sum())
    total, supported = f"The expected number of {terms.plural} on the tree is {expected}", evidence.supported_branches
    if supported.empty:
        return f"{total}, but the data do not say where: no branch stands out."
    branch_list = "; ".join(
        f"{_describe_branch_end(row)}: {_describe_change(row)}, with a Bayes factor of "
        f"{format_bayes_factor(row['bayes_factor'])}"
        for _, row in supported.head(_MAX_NAMED).iterrows()
    )
    caution = f" A {terms.event} on the branch to one tip may be a wrong value, so check its source."
    caution = caution if supported["is_tip"].any() else ""
    if len(supported) == 1:
        return f"{total}. One branch stands out. It leads to {branch_list}.{caution}"
    count_clause = f"{len(supported):,} branches stand out"
    return f"{total}, and {count_clause}. The evidence is strongest on those to {branch_list}.{caution}"


def _format_cells(branch: pd.Series) -> list[str]:
    return [
        _describe_branch_end(branch),
        format_bayes_factor(branch["bayes_factor"]),
        _format_percent(branch["prior"]),
        _format_percent(branch["probability"]),
        format_range(branch["age_top"], branch["age_foot"]),
        _describe_change(branch),
        "yes" if branch["stands_out"] else "no",
    ]


def build_shift_table(evidence: ShiftEvidence) -> Table:
    """Build the table in order of evidence. Branches with `stands_out` have priority for its rows."""
    branches = evidence.branches
    selected = branches.sort_values("stands_out", ascending=False, kind="stable").index[:_MAX_TABLE_ROWS]
    rows = [_format_cells(branch) for _, branch in branches[branches.index.isin(selected)].iterrows()]
    columns = ["On the branch to", "Bayes factor", "Prior", "Posterior", "Age", "Likeliest change", "Stands out"]
    return Table(columns, rows, range(1, 5))


def try_shift_evidence(fit: Fit) -> tuple[ShiftEvidence | None, str]:
    """Return the evidence for shifts if the model has jumps or regimes, and a message if it is unavailable."""
    if not (fit.problem.infers_regimes or fit.problem.has_jumps) or fit.optimum.log_likelihood == -math.inf:
        return None, ""
    try:
        return compute_shift_evidence(fit), ""
    except LimitError as error:
        return None, f"Shifts are not shown. {error}"


def describe_shift_criterion(evidence: ShiftEvidence) -> str:
    return (
        f"A branch stands out where that is {STRONG_BAYES_FACTOR:g} or more, a change is more likely than not, and the "
        f"{evidence.terms.hypothesis} clearly improve the fit. Ages are before the latest tip."
    )


def build_shift_section(evidence: ShiftEvidence, model: str, transform: str | None = None) -> Section:
    remark = (
        f"The branches with most evidence of a {evidence.terms.full_name}. A long branch has a high prior probability "
        f"of one. The Bayes factor is how many times the data multiply its odds, if {model} is true. "
        f"{describe_shift_criterion(evidence)}"
    )
    if evidence.terms.event == "jump":
        remark += f" A net change is that along the whole branch{f', on the {transform} scale' if transform else ''}."
    table = build_shift_table(evidence)._replace(id="shifts")
    return Section([table, Paragraph(remark, "aside")], f"Evidence of {evidence.terms.event}s")
