"""One module per area, with ``speed()`` and ``calibration()`` that yield rows."""
