"""The phrases that differ between continuous, binary and count responses."""

from typing import NamedTuple

from dendropy_qbd.data.discrete import BINARY, COUNT
from dendropy_qbd.data.formulas.design import Design
from dendropy_qbd.data.formulas.response import CONTINUOUS


class FamilyDescription(NamedTuple):
    """The phrases for one family. The defaults, mostly empty, are for a continuous response."""

    subject: str = ""
    """What the predictors change."""
    model: str = ""
    coding: str = ""
    definition: str = ""
    scale: str = ""
    """The scale of the linear predictor."""
    quantity: str = ""
    """The name of the mean response."""
    points_caption: str = "The points are adjusted to typical values of {held}."
    axis_label: str = ""
    adjusted_axis_suffix: str = ", adjusted for {held}"

    @property
    def scale_phrase(self) -> str:
        return f" on the {self.scale} scale" if self.scale else ""

    @property
    def table_caption(self) -> str:
        if not self.scale:
            return ""
        return (
            f"Coefficients, means, slopes and contrasts are{self.scale_phrase}. R² is the proportion of variance "
            "on that scale that the predictors explain. "
            f"A fitted {self.quantity} is for a species with no known relatives, so it may be far from the tips' mean."
        )


def describe_family(design: Design) -> FamilyDescription:
    response = design.formula.response.text
    offsets = " + ".join(offset.text for offset in design.formula.offsets)
    at_offset = f" at a given {offsets}" if offsets else ""
    return {
        CONTINUOUS: FamilyDescription(design.formula.response_label, axis_label=response),
        BINARY: FamilyDescription(
            subject=f"the probability that {response} is {design.success}{at_offset}",
            model="threshold model (phylogenetic probit regression)",
            coding=f"{design.success} counts as 1, and {design.failure} as 0",
            definition=(
                f"The response was 1 ({design.success}) where an unobserved liability was above 0, and otherwise 0 "
                f"({design.failure}). The liability was the linear predictor plus a normal residual, with a variance "
                "of 1 at the height of the tree and a phylogenetic signal of Pagel's λ (lambda)."
            ),
            scale="probit",
            quantity="probability",
            points_caption=(
                "The curve is at typical values of {held}. The points are as observed, and so need not follow it."
            ),
            axis_label=f"Probability that {response} is {design.success}",
            adjusted_axis_suffix=", at typical {held}",
        ),
        COUNT: FamilyDescription(
            subject=f"the expected count of {response}{at_offset}",
            model="Poisson model with a phylogenetic and a species-level random effect",
            coding="counts",
            definition=(
                "The logarithm of each taxon's mean count was the linear predictor plus two normal effects: Brownian "
                "motion along the tree from 0 at the root, at the rate sigma2, and an independent one with the "
                "standard deviation se, which allows for overdispersion."
            ),
            scale="log",
            quantity="expected count",
            points_caption="The counts are scaled to typical values of {held}.",
            axis_label=response,
            adjusted_axis_suffix=", scaled to typical {held}",
        ),
    }[design.family]
