"""The pages of the studies: one for each question that a user has, with a section from each study that answers it."""

import re
from pathlib import Path
from typing import NamedTuple

from neulvm_ppl.runtime.files import atomic


class Page(NamedTuple):
    question: str
    studies: tuple[str, ...]


PAGES = {
    "wiring": Page(
        "Which connections exist, and how strong are they?",
        ("other_circuits", "cell_types", "common_input", "partial_light"),
    ),
    "activity": Page("What did the hidden neurons do?", ("winner_take_all", "baselines", "mismatch", "nest_fits")),
    "volleys": Page("What can a few neurons tell of a circuit in volleys?", ("cluster_spectra", "cluster_recovery")),
    "intervals": Page("Do a posterior's intervals hold the truth?", ("coverage", "calibration")),
    "model_choice": Page("How many populations are there, and which circuit?", ("grouping", "comparison")),
    "terms": Page(
        "Are conditions, plasticity, covariates, traits and sizes recovered?",
        ("extensions", "traits", "size", "every_term"),
    ),
    "behaviour": Page("Does a fit predict what the circuit does?", ("dynamics", "pulses")),
    "experiments": Page("Which experiment tells most?", ("shrinkage", "planning")),
    "animals": Page("Does a connection differ between groups of animals?", ("many_animals",)),
    "real_recordings": Page(
        "Does it work on real recordings?", ("visual_cortex", "real_input", "real_recording", "mechanism")
    ),
    "equations": Page("Do the population equations match the neurons?", ("time_step", "nest", "equations")),
    "methods": Page(
        "Which filter, fit and sampler should I use?", ("filters", "joint_mode", "samplers", "own_inference")
    ),
    "cost": Page("How much time and memory does it take?", ("scaling", "reading", "speed")),
    "paper": Page("Does it reproduce the paper?", ("headline",)),
}


def page_of(study: str) -> str:
    """The name of the page on which a ``study`` stands."""
    return next(name for name, page in PAGES.items() if study in page.studies)


def write_section(folder: Path, study: str, text: str) -> Path:
    """Put the ``text`` of a ``study`` on its page in the ``folder``. The other sections stay as they are."""
    page = PAGES[page_of(study)]
    path = folder / f"{page_of(study)}.md"
    _, *parts = re.split(r"<!-- (\w+) -->\n", path.read_text("utf-8") if path.exists() else "")
    sections = dict(zip(parts[::2], parts[1::2], strict=True)) | {study: text}
    shown = [f"<!-- {name} -->\n{sections[name].strip()}" for name in page.studies if name in sections]
    with atomic(path, overwrite=True) as draft:
        draft.write_text("\n\n".join([f"# {page.question}", *shown]) + "\n", encoding="utf-8")
    return path
