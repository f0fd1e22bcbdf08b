"""Loading of saved results."""

from dendropy_qbd.io.storage import read_validated_content, wrap_read_errors
from dendropy_qbd.io.text.files import PathLike
from dendropy_qbd.models.base import Model
from dendropy_qbd.reporting import storage as section_storage
from dendropy_qbd.reporting.result import STORED_PURPOSES, StoredResult

from .multivariate import storage as multivariate_storage
from .multivariate.result import Multivariate
from .regression import storage as regression_storage
from .regression.result import Regression
from .trait import storage
from .trait.result import FitResult

_VERSIONS = {
    module.FORMAT: module.VERSION for module in (storage, regression_storage, multivariate_storage, section_storage)
}


def load_result(
    path: PathLike, *, model: Model | str | None = None
) -> FitResult | Regression | Multivariate | StoredResult:
    """Read what any `save` wrote, without refitting. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or Path
        A file that this or any earlier release saved.
    model : models.Model, optional
        A model of your own is saved as its fitted blocks. Give it again here to bootstrap or profile it.

    Returns
    -------
    FitResult, Regression or Multivariate
        Whichever was saved, with a copy of its tree. Any other result comes back with only `summary`, `report` and
        `save`.

    Examples
    --------
    >>> from dendropy_qbd import GaussianTraitModel, datasets
    >>> GaussianTraitModel(datasets.load("mammals").tree, "body_mass", transform="log").fit().save("fit.json")
    >>> load_result("fit.json")
    <FitResult: BM for log(body_mass), log-likelihood -75.0785>
    """
    content = read_validated_content(path, _VERSIONS)
    if content["format"] == storage.FORMAT:
        return FitResult(storage.load_fit(content, model, path))
    with wrap_read_errors(path):
        if content["format"] == section_storage.FORMAT:
            return StoredResult(
                {purpose: section_storage.deserialize_sections(content[purpose]) for purpose in STORED_PURPOSES}
            )
        if content["format"] == multivariate_storage.FORMAT:
            return Multivariate(multivariate_storage.deserialize_state(content))
        return Regression(regression_storage.load_state(content, path))
