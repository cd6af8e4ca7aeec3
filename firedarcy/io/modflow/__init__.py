"""One-layer MODFLOW 6 flow models as problems."""
