"""The `save` of a fit, and of an average of fits."""

import os
from importlib import import_module


class Saved:
    """Whatever `load` can return."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `load` and ArviZ read.

        Parameters
        ----------
        path : str or path
            An earlier file there is replaced only once the new one is complete. The file holds
            the columns of your data that the model uses, subject ids included.
        """
        # The format covers the models too, so it lives above them.
        import_module("bayes_dvine.storage.saving").save(self, path)
