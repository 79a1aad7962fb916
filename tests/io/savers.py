"""Writing arrays as users' tools do."""

import h5py
import hdf5storage
import numpy as np
from scipy.io import savemat


def random_channels(*shape):
    stream = np.random.default_rng(sum(shape))
    return stream.standard_normal(shape) + 1j * stream.standard_normal(shape)


def _as_matlab(value):
    """MATLAB drops trailing axes of length 1, down to two."""
    while isinstance(value, np.ndarray) and value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    return value


def _hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(
                f"run/{name}", data=values, compression="gzip" if np.ndim(values) else None
            )


def _matlab73(path, arrays):
    native = {
        name: _as_matlab(x.astype(x.dtype.newbyteorder("=")) if isinstance(x, np.ndarray) else x)
        for name, x in arrays.items()
    }
    hdf5storage.savemat(
        str(path), native, appendmat=False, store_python_metadata=False, truncate_existing=True
    )


def _matlab5(compress):
    def save(path, arrays):
        with path.open("wb") as stream:
            savemat(
                stream, {name: _as_matlab(x) for name, x in arrays.items()}, do_compression=compress
            )

    return save


def _numpy(save):
    def write(path, arrays):
        with path.open("wb") as stream:
            save(stream, arrays)

    return write


SAVERS = {
    "npy": _numpy(lambda stream, arrays: np.save(stream, arrays["H"])),
    "npz": _numpy(lambda stream, arrays: np.savez(stream, **arrays)),
    "npz_compressed": _numpy(lambda stream, arrays: np.savez_compressed(stream, **arrays)),
    "mat5": _matlab5(False),
    "mat5_compressed": _matlab5(True),
    "mat73": _matlab73,
    "hdf5": _hdf5,
}
