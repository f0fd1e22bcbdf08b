"""Leave-one-out comparison of each measured tip with its prediction from the others, as a table and as a note."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.notes.artefacts import OUTLYING_VALUES
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.study import Study
from dendropy_qbd.likelihood.base.leave_one_out import LeaveOneOut, get_measured_tip_mask

_SIGNIFICANCE_LEVEL = 0.02  # For the adjusted p-value. It is below 5% to allow for the error of the fitted parameters.


def _adjust_p_values(study: Study, leave_one_out: LeaveOneOut) -> Floats:
    """Return the Bonferroni-adjusted p-values, by node."""
    return np.minimum(leave_one_out.p_value * get_measured_tip_mask(study.data).sum(), 1.0)


def build_influence_table(
    study: Study, leave_one_out: LeaveOneOut, outliers: Floats | None, transformed: bool
) -> pd.DataFrame:
    tips = np.flatnonzero(get_measured_tip_mask(study.data))
    expected = study.data.low - leave_one_out.difference
    columns = {
        "expected": expected if transformed else study.transform.inverse(expected),
        "residual": leave_one_out.residual,
        "p_value": _adjust_p_values(study, leave_one_out),
        **({} if outliers is None else {"outlier": outliers}),
    }
    labels = pd.Index([study.source.display_labels[tip] for tip in tips.tolist()], name="label")
    return pd.DataFrame({name: column[tips] for name, column in columns.items()}, labels)


class OutlierTip(NamedTuple):
    """A tip that is inconsistent with the others. The numbers are in the trait's original units."""

    node: int
    label: str
    value: float
    expected: float


def find_worst_outlier(study: Study, leave_one_out: LeaveOneOut) -> OutlierTip | None:
    p_values = _adjust_p_values(study, leave_one_out)
    nodes = np.flatnonzero(p_values < _SIGNIFICANCE_LEVEL)
    if not len(nodes):
        return None
    node = int(nodes[np.lexsort((-np.abs(leave_one_out.residual[nodes]), p_values[nodes]))[0]])
    expected = study.transform.to_original_scale(study.data.low[node] - leave_one_out.difference[node])
    label = study.source.display_labels[node] or study.source.describe_node(node)
    return OutlierTip(node, label, study.records.values[node][0], expected)


def to_note_values(outlier_tips: list[OutlierTip]) -> dict[str, object]:
    """Convert `outlier_tips` to the keyword values of a note."""
    _, labels, values, expected = zip(*outlier_tips, strict=True)
    return {"tips": labels, "values": values, "expected": expected}


def create_outlier_notes(outlier_tips: list[OutlierTip]) -> list[Note]:
    return [OUTLYING_VALUES(**to_note_values(outlier_tips))] if outlier_tips else []
