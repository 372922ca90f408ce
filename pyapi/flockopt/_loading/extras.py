"""Optional dependencies."""

import importlib
from typing import Any


def require(module: str, extra: str, distribution: str = "") -> Any:
    """Import `module`, or name the extra that provides it, and what to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        raise ModuleNotFoundError(
            f"this needs {package}, from flockopt's {extra!r} extra: "
            f"pip install {distribution or package}",
            name=package,
        ) from error
