"""From a user's table to a validated ragged panel. Nothing here needs PyMC."""
