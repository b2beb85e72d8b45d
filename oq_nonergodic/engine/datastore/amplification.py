"""The site amplification that the engine applied to a calculation's curves."""

from pathlib import Path
from typing import Any

import numpy as np

from oq_nonergodic.engine.datastore import datastores
from oq_nonergodic.errors import InputError
from oq_nonergodic.hazard.amplification import Convolution
from oq_nonergodic.io.files import checksum


def _file(store: Any, named: Path) -> Path:
    for path in (Path(store.filename).with_name(named.name), named):
        if path.is_file():
            return path
    raise InputError(
        f"{store.filename} holds the rates on rock, and its amplification {named} is missing. "
        "Copy that file beside the datastore, or give the results folder of `oq-nonergodic run`."
    )


def read_convolution(store: Any) -> Convolution | None:
    """Return the amplification that the engine applied to a calculation's curves, if any."""
    from openquake.hazardlib.site_amplification import AmplFunction

    holder = datastores.curve_holder(store)
    oq = holder["oqparam"]
    if oq.soil_intensities is None:
        return None
    path = _file(holder, Path(oq.inputs["amplification"]))
    functions = dict(list(AmplFunction.read_df(str(path)).groupby("ampcode")))
    # A site needs no code if there is only one function.
    unnamed = next(iter(functions)) if len(functions) == 1 else b""
    sites = datastores.rate_holder(store)["sitecol"].complete
    codes = [bytes(code) or unnamed for code in sites.ampcode]
    if not all(code in functions and set(oq.imtls) <= set(functions[code]) for code in set(codes)):
        raise InputError(
            f"{path} lacks a code or an IMT of {holder.filename}, so it has changed since. Copy "
            "the job's own beside the datastore."
        )
    rock, soil = np.array(oq.imtls.array[0], dtype=float), np.array(oq.soil_intensities)
    return Convolution.of(path, functions, codes, list(oq.imtls), rock, soil)


def files_by_method(store: Any, convolution: Convolution | None) -> dict[str, str]:
    """Return the file of each method that amplified the curves, with a convolution's SHA-256."""
    files, oq = {}, datastores.rate_holder(store)["oqparam"]
    if "amplification" in oq.inputs and oq.amplification_method == "kernel":
        files["kernel"] = Path(oq.inputs["amplification"]).name
    if convolution:
        files["convolution"] = f"{convolution.path.name} (SHA-256 {checksum(convolution.path)})"
    return files
