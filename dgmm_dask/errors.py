"""What can go wrong, and the checks that every layer shares."""

import inspect
import warnings
from collections.abc import Callable, Hashable, Sequence
from importlib import import_module
from numbers import Integral
from types import ModuleType

NAMES_SHOWN = 12  # enough to recognise a mistake, without burying the message


class DataError(ValueError):
    """The data cannot be used as they are. The message gives the cause and the remedy."""


class DataWarning(UserWarning):
    """The data can be used, but something in them looks unintended."""


class ConvergenceWarning(UserWarning):
    """The fit stopped short of its optimum, or the optimum is not to be trusted."""


class MisfitWarning(UserWarning):
    """The data are not a mixture of this kind, and matching moments suffers from it."""


class ClusterError(RuntimeError):
    """The cluster cannot run this fit: no workers, or workers that lack something."""


def listed(names: Sequence[str], show: Callable[[str], str] = repr) -> str:
    """Names for a message, cut short if there are many."""
    more = len(names) - NAMES_SHOWN
    return ", ".join(map(show, names[:NAMES_SHOWN])) + (f" and {more:,} more" if more > 0 else "")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}")


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse anything but one of `choices`."""
    if not isinstance(value, Hashable) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, which is not installed; in the dgmm-dask source folder, "
            f'run: pip install ".[{extra}]" (the extra dgmm-dask[{extra}])'
        ) from error


def warn(warning: Warning) -> None:
    """Give a warning that points at the line outside this package that led to it."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("dgmm_dask."):
        level, frame = level + 1, frame.f_back
    warnings.warn(warning, stacklevel=level)
