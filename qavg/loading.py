"""`load`, which opens a saved model.

`qavg.storage` reads the file into records, which are instances of the classes that `core.stored`
lists. This module imports the modules that register those classes, supplies the functions that a
formula names, and turns the outermost record into a result.
"""

import importlib
from collections.abc import Callable, Iterable, Mapping

from qavg.data.entry_point import entry_point
from qavg.exceptions import ArgumentError
from qavg.formula.state import ExternalObject, NumpyFunction
from qavg.methods.rq.process import ProcessResult, SavedProcess
from qavg.results.loaded import SavedResult, from_record
from qavg.results.many import MultiResult
from qavg.results.saving.records import MultiResultRecord, ResultRecord
from qavg.storage import archive
from qavg.storage.archive import File
from qavg.storage.decode import decode

# Importing these modules registers every method's stored classes, and those of earlier formats.
_WITH_RECORDS = (
    "methods.auto.series.forecaster",
    "methods.caviar.recursion",
    "methods.flqr.components",
    "methods.hinges.blend",
    "methods.rq.smooth.algorithm",
    "methods.screen.algorithm",
    "methods.stack.algorithm",
    "methods.threshold.algorithm",
    "migrations.replaced",
    "migrations.series_average",
)


@entry_point
def load(
    path: File,
    *,
    functions: Mapping[str, object] | Iterable[Callable[..., object]] = (),
) -> SavedResult | MultiResult[SavedResult] | ProcessResult:
    """Open a model that `fit.save(path)` wrote, in this release or an earlier one.

    The file is JSON and arrays, and loading it runs no code. The model predicts as the fit did, and
    keeps its coefficients, summary and intervals. It has no training rows.

    Parameters
    ----------
    path : str, PathLike or binary file
    functions : dict by name, or list of functions
        Those of your own that the formula calls. qavg's and numpy's, such as `np.log`, are built
        in. Give the same as the fit had: the file holds only their names.

    Returns
    -------
    SavedResult
        At several quantiles, a `MultiResult` of them; for ``tau="all"``, a `ProcessResult`.

    Raises
    ------
    StorageError
        If the file is damaged, too large or from a newer release, or a function is not given.

    Notes
    -----
    In R: ``readRDS(path)``, which may run code.

    Examples
    --------
    >>> import io
    >>> from qavg import datasets, rq
    >>> file = io.BytesIO()
    >>> rq("foodexp ~ income", datasets.load_engel()).save(file)
    >>> load(file).predict({"income": [1000]}).round(1).tolist()
    [641.7]
    """
    named = _by_name(functions)

    # A file has only the name of a function or object that the formula uses. Find the thing itself.
    def resolve(record: object) -> object:
        return (
            record.resolve(named) if isinstance(record, NumpyFunction | ExternalObject) else record
        )

    contents = archive.read(path)
    for module in _WITH_RECORDS:
        importlib.import_module(f"qavg.{module}")
    record = decode(contents, resolve)
    if isinstance(record, ResultRecord | MultiResultRecord):
        return from_record(record)
    if isinstance(record, SavedProcess):
        return record.as_result()
    raise archive.damaged("it holds no model")


def _by_name(functions: object) -> Mapping[str, object]:
    """Return the `functions` argument of `load` as a mapping from names to functions."""
    if isinstance(functions, Mapping):
        return functions
    listed = list(functions) if isinstance(functions, Iterable) else [functions]
    named = {getattr(function, "__name__", ""): function for function in listed}
    if "" in named:
        raise ArgumentError(
            "`functions` must be a dict by the names in the formula, such as {'f': f}, or a list "
            "of functions that have those names."
        )
    return named
