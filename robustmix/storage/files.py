"""Writing and reading one pickle."""

import os
import pickle
import uuid
from pathlib import Path
from typing import Any

_PROTOCOL = 4


def write_atomically(value: Any, target: Any) -> None:
    """Pickle to an open file, or to a path that never holds half a file."""
    content = pickle.dumps(value, _PROTOCOL)
    if hasattr(target, "write"):
        target.write(content)
        return
    path = Path(target).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(source: Any) -> Any:
    content = source.read() if hasattr(source, "read") else Path(source).expanduser().read_bytes()
    try:
        return pickle.loads(content)
    except (pickle.UnpicklingError, EOFError, IndexError, KeyError, UnicodeError) as error:
        raise ValueError(f"{source} is not a saved result, or it is damaged: {error}.") from error
