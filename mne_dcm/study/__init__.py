"""A whole study from one file, for ``mne-dcm init`` and ``mne-dcm run``."""
