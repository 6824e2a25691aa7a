"""A bundle on disk: strict JSON, with a format version and a checksum."""

import hashlib
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import saddlenet
from saddlenet.broker.errors import InputError

BUNDLE_FORMAT = 3
DEFAULT_PORT = 7600

_REDO = "copy it again from the folder that `saddlenet deploy` wrote"


def bundle_text(role: str, contents: dict[str, object]) -> str:
    """`role` is the command that reads it, and `contents` plain data."""
    strict = _strict(contents)
    header = {"format": BUNDLE_FORMAT, "role": role, "saddlenet": saddlenet.__version__, "sha256": _checksum(strict)}
    return json.dumps(header | {"contents": strict}, allow_nan=False) + "\n"


@contextmanager
def opened_bundle(path: Path, role: str) -> Iterator[dict[str, object]]:
    """Yields the contents. Failing to make sense of them within the block is an InputError too."""
    try:
        data = json.loads(path.read_text(encoding="utf-8-sig"))
    except PermissionError:
        raise InputError(f"{path}: permission denied; run as its owner (under compose, set SADDLENET_USER)") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; give a file from the bundles folder of a deployment") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a bundle, or a damaged one ({error}); {_REDO}") from None
    if not isinstance(data, dict) or not data.keys() >= {"format", "role", "saddlenet", "sha256", "contents"}:
        raise InputError(f"{path}: not a bundle; `saddlenet deploy SCENARIO --out DIR` writes them to DIR/bundles")
    other_release = InputError(
        f"{path}: written by saddlenet {data['saddlenet']}, in a form that {saddlenet.__version__} cannot read; "
        "install the same release on every host"
    )
    if data["format"] not in range(1, BUNDLE_FORMAT + 1):
        raise other_release
    if data["role"] != role:
        raise InputError(f"{path}: this bundle is for `saddlenet {data['role']}`, not `saddlenet {role}`")
    if data["sha256"] != _checksum(data["contents"]):
        raise InputError(f"{path}: changed or damaged since it was written; {_REDO}")
    try:
        contents = json.loads(json.dumps(data["contents"]), object_hook=_number_or_mapping)
        if data["format"] == 1 and role == "broker":  # otherwise later formats only add fields with defaults
            contents["spec"] = _spec_from_format_1(contents.pop("charter"))
        yield contents
    except (LookupError, TypeError, ValueError):
        raise other_release from None


def run_id_of(contents: dict[str, object]) -> int:
    return int(str(contents["run"]))


def _spec_from_format_1(charter: dict[str, object]) -> dict[str, object]:
    """There, one flag stood for the one adapter that existed."""
    adaptation = {"@": "Adaptation", "algorithm": "dual-admm"} if charter.pop("rebalances") else None
    advice = "Leave the steps and penalties out to have them chosen"
    return charter | {"@": "RunSpec", "adaptation": adaptation, "advice": advice}


def _checksum(contents: object) -> str:
    return hashlib.sha256(json.dumps(contents, sort_keys=True).encode()).hexdigest()


def _strict(value: object) -> object:
    """JSON has no infinity, and bounds do."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return {"@": "number", "text": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _number_or_mapping(item: dict[str, object]) -> object:
    return float(str(item["text"])) if item.get("@") == "number" else item
