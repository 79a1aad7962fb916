"""The file of a checkpoint: tensors and plain values, and never code. See docs/formats.md."""

import zipfile
from pathlib import Path
from typing import Any

import torch

from unfolded_isac.common.errors import InputError
from unfolded_isac.io.atomic import replacing

FORMAT = 3
PRODUCT = "unfolded-isac"
_UNPACKED_BYTES = 2**26
"""By how much an archive may be larger when it is unpacked. Ours are not compressed."""
_OTHER_FORMATS = {
    *(".onnx", ".ort", ".pb", ".tflite", ".keras", ".engine", ".trt", ".plan", ".mlmodel", ".pte"),
    *(".safetensors", ".h5", ".hdf5", ".mat", ".npz", ".npy", ".json", ".yaml", ".xml", ".csv"),
    *(".txt", ".py", ".c", ".h", ".o", ".so", ".dll", ".torchscript", ".ts", ".jit"),
}


def read_contents(path: Path) -> dict[str, Any]:
    contents = _load(path)
    if not isinstance(contents, dict) or contents.get("product") != PRODUCT:
        raise InputError(f"checkpoint {path} was not written by {PRODUCT}.")
    if contents.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"checkpoint {path} has format {contents.get('format')}, and this version reads "
            f"formats up to {FORMAT}: upgrade {PRODUCT}."
        )
    return contents


def write_contents(path: Path, **contents: Any) -> None:
    with replacing(path) as temporary, temporary.open("wb") as stream:
        torch.save({"product": PRODUCT, "format": FORMAT, **contents}, stream)


def _load(path: Path) -> Any:
    if not path.is_file():
        problem = "is a folder with no best.pt" if path.is_dir() else "does not exist"
        raise InputError(f"checkpoint {path} {problem}.")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(x.file_size for x in archive.infolist()) > path.stat().st_size + _UNPACKED_BYTES:
                return None
            if archive.testzip():
                raise zipfile.BadZipFile
    except zipfile.BadZipFile:
        raise InputError(f"checkpoint {path} is truncated, damaged or not a checkpoint.") from None
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # Another program's archive fails in many ways, all with one meaning.
        return None


def check_suffix(path: Path, what_is_written: str, suffix: str) -> None:
    """Another program would take the file for its own format."""
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"{what_is_written}, and no {path.suffix} file. Name it {path.with_suffix(suffix)}."
        )
