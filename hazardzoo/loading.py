"""`hz.load`."""

from os import PathLike
from typing import Any

from hazardzoo.core import storage
from hazardzoo.core.joint.model import JointModel, presented
from hazardzoo.core.joint.structure import JOINT, JointStructure
from hazardzoo.core.model import Model
from hazardzoo.errors import FileFormatError
from hazardzoo.families import FAMILIES, family_of


def load(path: str | PathLike[str]) -> Any:
    """Open a fit written by `Fit.save`. No code from the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit
        With its model rebuilt, so that it predicts, plots and refits like the original.
        A joint fit has its draws and working parts, but not the code that joined them.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> fit = hz.load("fit.nc")  # doctest: +SKIP
    >>> refit = hz.fit(fit.model.with_priors("inverse_gamma"))  # doctest: +SKIP
    """
    saved = storage.read(path)
    model = _rebuilt(saved.model, path)
    return presented(model.result_class(model, saved.idata, saved.method, saved.info))


def _rebuilt(saved: storage.SavedModel, path: str | PathLike[str]) -> Model[Any]:
    if (factory := saved.specification.factory) == JOINT:
        parts = {name: _rebuilt(part, path) for name, part in saved.parts.items()}
        return JointModel(
            JointStructure(saved.specification, saved.notes, parts, {}, None, saved.priors)
        )
    if factory not in FAMILIES:
        raise FileFormatError(
            f"{path} holds a {factory!r} model, which this release lacks: upgrade hazardzoo. If "
            "the family is your own, add its line to hazardzoo.families.FAMILIES."
        )
    family = family_of(factory)
    structure = family.rebuild(saved.specification)
    structure.notes = saved.notes
    return (family.model.as_part if saved.is_part else family.model)(structure, saved.priors)
