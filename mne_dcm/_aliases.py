"""The modules from which earlier releases offered public names."""

import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

ALIASES = {
    "mne_dcm.estimators.cross_spectral": ["CrossSpectralDCM"],
    "mne_dcm.estimators.derived_measure": ["DerivedMeasure"],
    "mne_dcm.estimators.entrainment": ["entrainment_models"],
    "mne_dcm.estimators.evoked": ["EvokedDCM"],
    "mne_dcm.estimators.evolution_map": ["evolution_map"],
    "mne_dcm.estimators.induced": ["InducedDCM"],
    "mne_dcm.estimators.induced_results": ["SpectralEstimate"],
    "mne_dcm.estimators.phase": ["PhaseDCM"],
    "mne_dcm.estimators.phase_checks": ["ShiftTest"],
    "mne_dcm.estimators.phase_coupling": ["PhaseCoupling"],
    "mne_dcm.group": ["BatchResult", "fit_many"],
    "mne_dcm.group.batch": ["fit_many"],
    "mne_dcm.group.batch_result": ["BatchResult"],
    "mne_dcm.models.neural_mass": ["get_neural_mass"],
}


def released_names(
    module: str, otherwise: Callable[[str], Any] | None = None
) -> Callable[[str], Any]:
    """Give a module's ``__getattr__``, which loads its aliases on first use."""

    def find(name: str) -> Any:
        if name in ALIASES[module]:
            return getattr(sys.modules["mne_dcm"], name)
        if otherwise is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return otherwise(name)

    return find


class AliasFinder(MetaPathFinder, Loader):
    """Import the modules of ``ALIASES`` that have no file; it is asked last."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        """Claim the module if it is in the table."""
        return ModuleSpec(name, self) if name in ALIASES else None

    def exec_module(self, module: ModuleType) -> None:
        """Give the module its names."""
        vars(module)["__getattr__"] = released_names(module.__name__)
