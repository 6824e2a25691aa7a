"""Reads and writes key files, and spells public keys in a form that needs no quotes in YAML or a shell."""

import base64
import binascii
import json
import os
import zlib
from pathlib import Path

import zmq
from zmq.utils import z85

from saddlenet.broker.errors import InputError
from saddlenet.broker.security import new_key_pair
from saddlenet.scenarios.text import read_text

FORMAT = 1
_PREFIX = "sn1"


def written(public: str) -> str:
    """Convert a public key from ZeroMQ's form to the one that users copy. Three bytes of checksum catch a slip."""
    raw = z85.decode(public)
    return _PREFIX + base64.b32encode(raw + zlib.crc32(raw).to_bytes(4)[:3]).decode().lower()


def read_public(text: str) -> str | None:
    """Convert a public key from its `written` form to ZeroMQ's. Return None if `text` is not a valid key."""
    try:
        raw = base64.b32decode(text.strip().removeprefix(_PREFIX), casefold=True)
    except (binascii.Error, ValueError):
        return None
    public: str = z85.encode(raw[:32]).decode() if len(raw) == 35 else ""
    return public if public and written(public) == text.strip().lower() else None


def write_new_key(path: Path) -> str:
    """Write a new key pair to `path`, and return the public key. An existing file is never replaced."""
    public, secret = new_key_pair()
    contents = {"format": FORMAT, "kind": "saddlenet secret key", "public": written(public), "secret": secret}
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="utf-8") as file:
            file.write(json.dumps(contents, indent=1) + "\n")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; choose another --out") from None
    return written(public)


def read_key_pair(path: Path) -> tuple[str, str]:
    """Return the public and the secret key of a key file, in ZeroMQ's form."""
    text = read_text(path)
    try:
        contents = json.loads(text)
        if contents["format"] != FORMAT:
            raise InputError(f"{path}: a key of a later release; upgrade saddlenet")
        public = zmq.curve_public(contents["secret"].encode()).decode()
        if written(public) == contents["public"]:
            return public, contents["secret"]
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, zmq.ZMQError):
        pass
    raise InputError(f"{path}: not a secret key, or a damaged one; give the file that `saddlenet keygen` wrote")
