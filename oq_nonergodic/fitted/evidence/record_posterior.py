# TEMPORARY
from typing import Any


def kept_design(model: Any) -> Any:
    return model.evidence.design


def posterior_at(model: Any, imt: str, design: Any) -> Any:
    evidence = model.evidence
    vars(evidence)["design"] = design
    return evidence.posterior(imt)
