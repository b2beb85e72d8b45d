"""What can go wrong where the engine's amplification functions follow a non-ergodic table."""

from collections.abc import Iterator, Sequence
from typing import Any

from oq_nonergodic.engine.gsim.nesting import adjusting_in
from oq_nonergodic.errors import listing
from oq_nonergodic.notices import Notice


def amplification_advice(oq: Any, gsims: Sequence[Any]) -> Iterator[Notice]:
    """Warn where a site's own response counts twice, or the engine ignores part of a function."""
    tables = dict.fromkeys(gsim.table_file for gsim in adjusting_in(list(gsims)))
    if "amplification" not in oq.inputs or not tables:
        return
    with_term = [one for one in tables if one.table.origin.has_site_term]
    if twice := list(dict.fromkeys(one.name for one in with_term)):
        remedy = "build the table with --known-site-term 0 0."
        if any(one.table.is_site_only for one in with_term):
            remedy = (
                "convert the job with --known-site-term 0 0. Or take the amplification out of the "
                "job, and give its file as --site-terms."
            )
        yield Notice(
            "site-response-twice",
            f"The job amplifies the motions of {listing(twice)}, which also has a "
            "site-specific term. If the amplification is the site's own response, that counts it "
            f"twice: {remedy}",
        )
    kernel = getattr(oq, "af", None)
    if kernel and len(kernel.df[["from_mag", "from_rrup"]].drop_duplicates()) > 1:
        yield Notice(
            "amplification-rows-ignored",
            "The amplification has rows for several magnitudes or distances, but the engine's "
            "kernel method gives every rupture those of the lowest from_mag and from_rrup.",
        )
