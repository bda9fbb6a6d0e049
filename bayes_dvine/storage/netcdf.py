"""The file itself: groups of arrays under a format number."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from bayes_dvine import __version__
from bayes_dvine.atomic import replacing
from bayes_dvine.errors import DataError, SpecError

FORMAT = 1
#: The group that `load` reads. The groups beside it are ArviZ's.
HOME = "/bayes_dvine"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

Groups = Mapping[str, xr.Dataset]


def write(groups: Groups, path: str | os.PathLike[str]) -> None:
    """Write datasets by their paths, with a checksum on every array of numbers."""
    stamp = xr.Dataset(attrs={"bayes_dvine_format": FORMAT, "bayes_dvine_version": __version__})
    checked = {
        group: {
            name: {"fletcher32": True}
            for name, array in dataset.data_vars.items()
            if array.dtype.kind in "bfiu" and array.ndim and array.size
        }
        for group, dataset in groups.items()
    }
    tree = xr.DataTree.from_dict({"/": stamp, **groups})
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf", encoding=checked)


def read(path: str | os.PathLike[str]) -> Groups:
    """Return `HOME` and the groups below it, in memory."""
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise DataError(f"Cannot read {path}. {error.strerror}.") from error
    foreign = DataError(f"{path} is not a saved fit: it was not written by fit.save.")
    with file, as_damage(path):
        start = file.read(len(_HDF5_SIGNATURE))
        if not _HDF5_SIGNATURE.startswith(start):
            raise foreign
        file.seek(0)
        with xr.open_dataset(file, engine="h5netcdf", phony_dims="sort") as root:
            number, writer = (root.attrs.get(f"bayes_dvine_{k}") for k in ("format", "version"))
        if number is None:
            raise foreign
        if number > FORMAT:
            raise DataError(
                f"{path} has format {number}, from the newer bayes-dvine {writer}; this is "
                f"{__version__}, which reads format {FORMAT}. Run pip install -U bayes-dvine."
            )
        file.seek(0)
        with xr.open_datatree(file, engine="h5netcdf", group=HOME) as tree:
            return {
                (HOME + node.path).rstrip("/"): node.to_dataset(inherit=False).load()
                for node in tree.subtree
            }


@contextmanager
def as_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report what goes wrong in taking a file apart as a fault of that file."""
    try:
        yield
    except (DataError, SpecError):
        raise
    except (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise DataError(
            f"{path} is truncated or damaged ({type(error).__name__}: {error}). Copy it again, or "
            "save the fit anew."
        ) from error
