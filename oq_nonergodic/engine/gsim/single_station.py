"""Recognizing a backbone whose sigma lacks the site-to-site variance."""

from typing import Any

from oq_nonergodic.engine.gsim.nesting import nested_gsims

CONSEQUENCE = (
    "A single-station sigma lacks the site's variance, which the table then takes out again, so "
    "the hazard is too low. Give the backbone its ergodic sigma."
)
#: These words are in the names of the classes that have no other sigma.
_ALWAYS = ("SWISS", "DouglasEtAl2013Stochastic")
#: This one inherits a false ``ergodic``, and has ergodic sigmas of its own.
_NEVER = "NGAEastUSGSGMPE"


def _by_its_options(gsim: Any) -> bool:
    return not all(getattr(gsim, option, True) for option in ("ergodic", "phi_ds2s"))


def _by_modification(gsim: Any) -> bool:
    changes = gsim.params if type(gsim).__name__ == "ModifiableGMPE" else {}
    return (
        "set_total_std_as_tau_plus_delta" in changes
        or changes.get("add_delta_std_to_total_std", {}).get("delta", 0) < 0
        or not changes.get("sigma_model_alatik2015", {}).get("ergodic", True)
    )


def is_single_station(backbone: Any) -> bool:
    """Tell whether a GSIM, or one inside it, says that its sigma is a single-station one.

    A sigma that is given as numbers or in a file does not say.
    """
    for gsim in nested_gsims(backbone):
        classes = [kind.__name__ for kind in type(gsim).__mro__]
        if _NEVER not in classes and (
            any(word in name for word in _ALWAYS for name in classes)
            or _by_its_options(gsim)
            or _by_modification(gsim)
        ):
            return True
    return False
