"""A methods paragraph that says what was run, with its references."""

from typing import Any

from .outputs import versions
from .recording import FLAT_SECONDS
from .results import Results
from .text import counted

_REFERENCES = {
    "Chen et al., 2008": "Chen CC, Kiebel SJ, Friston KJ (2008). Dynamic causal "
    "modelling of induced responses. NeuroImage 41, 1293-1312.",
    "David et al., 2006": "David O, Kiebel SJ, Harrison LM, Mattout J, Kilner JM, "
    "Friston KJ (2006). Dynamic causal modeling of evoked responses in EEG and MEG. "
    "NeuroImage 30, 1255-1272.",
    "Friston et al., 2007": "Friston KJ, Mattout J, Trujillo-Barreto N, Ashburner J, "
    "Penny W (2007). Variational free energy and the Laplace approximation. "
    "NeuroImage 34, 220-234.",
    "Friston et al., 2012": "Friston KJ, Bastos A, Litvak V, Stephan KE, Fries P, "
    "Moran RJ (2012). DCM for complex-valued data: cross-spectra, coherence and "
    "phase-delays. NeuroImage 59, 439-455.",
    "Friston et al., 2016": "Friston KJ, Litvak V, Oswal A, et al. (2016). Bayesian "
    "model reduction and empirical Bayes for group (DCM) studies. NeuroImage 128, "
    "413-431.",
    "Gramfort et al., 2013": "Gramfort A, Luessi M, Larson E, et al. (2013). MEG and "
    "EEG data analysis with MNE-Python. Frontiers in Neuroscience 7, 267.",
    "Onojima et al., 2018": "Onojima T, Goto T, Mizuhara H, Aoyagi T (2018). A "
    "dynamical systems approach for estimating phase interactions between rhythms of "
    "different frequencies from experimental data. PLoS Computational Biology 14, "
    "e1005928.",
    "Penny et al., 2009": "Penny WD, Litvak V, Fuentemilla L, Duzel E, Friston K "
    "(2009). Dynamic causal models for phase coupling. Journal of Neuroscience "
    "Methods 183, 19-30.",
    "Rigoux et al., 2014": "Rigoux L, Stephan KE, Friston KJ, Daunizeau J (2014). "
    "Bayesian model selection for group studies - revisited. NeuroImage 84, 971-985.",
    "Stephan et al., 2009": "Stephan KE, Penny WD, Daunizeau J, Moran RJ, Friston KJ "
    "(2009). Bayesian model selection for group studies. NeuroImage 46, 1004-1017.",
}
_METHODS = {
    "cross-spectra": "dynamic causal modelling of cross-spectra (Friston et al., 2012)",
    "evoked": "dynamic causal modelling of evoked responses (David et al., 2006)",
    "induced": "dynamic causal modelling of induced responses (Chen et al., 2008)",
    "phase": "dynamic causal modelling of phase coupling (Penny et al., 2009)",
    "phase-coupling": "Bayesian estimation of phase coupling functions (Onojima et "
    "al., 2018)",
}
# Said even where they are the defaults.
_ALWAYS_STATED = ("model", "fmin", "fmax", "spectrum", "likelihood", "onset")
_UNITS = dict.fromkeys(["fmin", "fmax", "freqs", "bandwidth"], " Hz")
_UNITS |= dict.fromkeys(["tmin", "tmax", "onset", "width"], " s")


def write_methods(results: Results, estimator: Any) -> tuple[str, list[str]]:
    """Give the paragraph, and the references that it cites."""
    parts = _data(results), _sources(results), _models(results, estimator)
    text = " ".join(sentence for part in (*parts, _group(results)) for sentence in part)
    return text, [full for short, full in _REFERENCES.items() if short in text]


def _worded(value: Any) -> str:
    if isinstance(value, dict):
        return " and ".join(f"{key} on {_worded(own)}" for key, own in value.items())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_worded, value))}]" if value else "nothing"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _stated(settings: dict[str, Any]) -> str:
    return "; ".join(
        f"{name} {_worded(value)}{_UNITS.get(name, '')}"
        for name, value in settings.items()
    )


def _data(results: Results) -> list[str]:
    plan, steps, used = results.plan, results.plan.preparation, versions()
    said = [
        f"Recordings of {counted(len(plan.files), 'subject')} were analysed by "
        f"{_METHODS[plan.models.method]}, with mne-dcm {used['mne-dcm']} and "
        f"MNE-Python {used['mne']} (Gramfort et al., 2013)."
    ]
    if plan.excluded:
        said.append(f"{counted(len(plan.excluded), 'more subject')} had been excluded.")
    if results.failures:
        said.append(
            f"{counted(len(results.failures), 'subject')} lacked a fit of some model, "
            "and did not enter the results that need it."
        )
    if steps.drop_channels:
        said.append(f"The channels {', '.join(steps.drop_channels)} were dropped.")
    if montage := plan.settings.section("recordings").get("montage", str):
        said.append(f"Electrode positions were taken from the montage {montage}.")
    if steps.reference:
        to = ", ".join(steps.reference)
        said.append(f"The data were re-referenced to {'the ' * (to == 'average')}{to}.")
    if steps.epoch_length:
        said.append(
            f"They were cut into epochs of {steps.epoch_length:g} s, without the "
            "stretches that were marked as bad or were flat for at least "
            f"{FLAT_SECONDS:g} s."
        )
    if steps.epoch_window:
        said.append("Epochs ran from {:g} to {:g} s.".format(*steps.epoch_window))
    if steps.baseline:
        start, end = (
            f"the {name}" if time is None else f"{time:g} s"
            for name, time in zip(("start", "end"), steps.baseline, strict=True)
        )
        said.append(f"The mean from {start} to {end} was subtracted.")
    if steps.reject:
        said.append(
            "Epochs were rejected above these peak-to-peak amplitudes, in SI units: "
            f"{_stated(steps.reject)}."
        )
    counts: dict[str, list[int]] = {}
    for subject in results.fitted["subject"].unique():
        for name, count in results.checked[subject].counts.items():
            counts.setdefault(name, []).append(count)
    if counts and list(counts) != ["continuous"]:
        ranges = [
            f"{' to '.join(map(str, sorted({min(own), max(own)})))} of {name}"
            for name, own in counts.items()
        ]
        said.append(f"The trials per subject were {', and '.join(ranges)}.")
    return said


def _sources(results: Results) -> list[str]:
    models = results.plan.models
    if not models.positions:
        return ["Each channel was taken as a source."]
    head = "a sphere fitted to the digitised points"
    if {"fwd", "bem"} & set(models.head):
        head = "each subject's own" if models.is_individual else "one given"
        head += " head model"
    use = {
        None: "Their lead field was part of the model",
        "lead-field": "Their signals were obtained by inverting their lead field",
        "beamformer": "Their signals were obtained with an LCMV beamformer",
    }[models.projection]
    return [*_places(models), f"{use}, with {head}."]


def _places(models: Any) -> list[str]:
    if models.has_labels:
        return [f"The sources were the cortical labels {', '.join(models.positions)}."]
    places = ", ".join(
        f"{name} ({', '.join(map(_worded, point))})"
        for name, point in models.positions.items()
    )
    frames = {"mni": "MNI", "mri": "MRI", "talairach": "Talairach", "head": "head"}
    frame = frames[models.head.get("coord_frame", "mni")]
    said = [f"The sources were at {places}, in {frame} mm."]
    for key, words in (
        ("position_sd", "Positions were estimated, with a prior standard deviation of"),
        ("radius", "Sources were patches, with a radius of"),
    ):
        if isinstance(given := models.head.get(key), dict):
            each = [f"{value:g} mm for {name}" for name, value in given.items()]
            said.append(f"{words} {', '.join(each)}.")
        elif given:
            said.append(f"{words} {given:g} mm.")
    return said


def _models(results: Results, estimator: Any) -> list[str]:
    rivals, used = results.plan.models.arguments, estimator.get_params(deep=False)
    named = [name for own in rivals.values() for name in own]
    shared = {
        name: used[name]
        for name in dict.fromkeys([*_ALWAYS_STATED, *named])
        if used.get(name) is not None
        and all(
            own.get(name) == [*rivals.values()][0].get(name) for own in rivals.values()
        )
    }
    said = [f"The settings were: {_stated(shared) or 'the defaults'}."]
    if len(rivals) > 1:
        for name, own in rivals.items():
            differing = {key: value for key, value in own.items() if key not in shared}
            said.append(f"The model {name!r} had {_stated(differing) or 'no others'}.")
    if "n_starts" in used:
        counts = {own.get("n_starts") for own in rivals.values()}
        starts = "one start" if counts == {1} else "one or more starts"
        said.append(
            "Models were inverted by variational Laplace (Friston et al., 2007), "
            f"from {starts}."
        )
    return said


def _group(results: Results) -> list[str]:
    said = []
    if comparison := results.comparison:
        how = "summing their log evidences over subjects (fixed effects)"
        if comparison.method_ == "random":
            how = (
                "random-effects model selection (Stephan et al., 2009), with protected "
                "exceedance probabilities (Rigoux et al., 2014)"
            )
        families = " and their families" if comparison.families_ else ""
        said.append(f"The models{families} were compared by {how}.")
    for name, answer in results.answers.items():
        question, peb = results.plan.questions[name], answer.peb
        coding = [f"{key} ({text})" for key, text in list(peb.coding_.items())[1:]]
        said.append(
            f"For {name!r}, {counted(len(peb.parameter_names_), 'parameter')} of the "
            f"model {question.model!r} in {len(peb.subjects_)} subjects entered a "
            "parametric empirical Bayes model (Friston et al., 2016) with "
            f"{', '.join(['a group mean', *coding])}."
        )
        if question.prune:
            said.append("Its effects were pruned and averaged by model reduction.")
        if question.hypotheses:
            count = len(question.hypotheses)
            said.append(f"{count} hypotheses about them were compared by reduction.")
    return said
