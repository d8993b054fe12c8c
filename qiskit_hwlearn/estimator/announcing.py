"""Make the Estimator's errors visible from within programs that swallow them.

The ODE solver behind qiskit-algorithms' VarQITE and VarQRTE catches every exception, and returns
the state as far as it got.
"""

from __future__ import annotations

import logging
import traceback
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress

from .._warn import warn
from ..controls.errors import InvisibleObservableError

_logger = logging.getLogger("qiskit_hwlearn")


def is_called_by_a_solver() -> bool:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(module.startswith("qiskit_algorithms") for module in modules)


@contextmanager
def announce(every_error: bool) -> Iterator[None]:
    """Warn of an invisible observable, or of every error, and let it go on its way."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InvisibleObservableError) or (
            every_error and not isinstance(error, CancelledError)
        ):
            message = (
                f"The Estimator raised {type(error).__name__}. If your program goes on, as VarQITE "
                f"does, its result is wrong. {error}"
            )
            # Warnings may be filtered out, or become an error that is swallowed in its turn.
            _logger.error(message)
            with suppress(UserWarning):
                warn(message)
        raise
