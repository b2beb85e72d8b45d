"""Every change that we make to the engine while it runs, and every detail of it that we rely on.

`catalogue` lists them, grouped by the feature that they serve. `inspection` compares an entry with
the installed engine, `applying` puts in place those that match, and `settings` knows the settings
of the verified engines. No other module assigns to the engine's modules or classes.
"""

from oq_nonergodic.engine.patches.applying import (
    assign,
    fault,
    forget_unrecognized,
    has,
    is_on,
    losses,
    on_import,
    on_use,
    recognizer,
    refusal,
    replaced,
    require,
    require_for_branch,
    swap_class,
)
from oq_nonergodic.engine.patches.inspection import engine_version, is_verified

__all__ = [
    "assign",
    "engine_version",
    "fault",
    "forget_unrecognized",
    "has",
    "is_on",
    "is_verified",
    "losses",
    "on_import",
    "on_use",
    "recognizer",
    "refusal",
    "replaced",
    "require",
    "require_for_branch",
    "swap_class",
]
