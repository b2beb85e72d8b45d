"""Any engine GSIM as a backbone: made from its text, and evaluated on plain records."""

import copy
import hashlib
import re
import tempfile
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import toml

from oq_nonergodic import imts
from oq_nonergodic.engine.gsim.nesting import (
    OUR_NAME,
    gsim_text,
    nested_gsims,
    paths_in,
    with_paths,
)
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import read_bytes

_CHUNK = 20_000
#: What `embed` puts before a file's name.
_PREFIX = re.compile(r"^backbone_\d+_")


class UnknownGsimError(InputError):
    """A backbone's name is not one of the engine's GSIMs. ``fault`` says so without a remedy."""

    def __init__(self, fault: str) -> None:
        super().__init__(fault)
        self.fault = fault

    def __str__(self) -> str:
        return f"{self.fault}. Give one with --backbone; `oq info gsims` lists them."


def parsed(text: str) -> tuple[str, dict[str, Any]]:
    """Return a GSIM's name and arguments. On a command line, ``\\n`` may stand for a new line."""
    text = text.strip()
    if "\n" not in text:
        text = text.replace("\\n", "\n")
    if not text.startswith("["):
        return text, {}
    try:
        try:
            ((name, arguments),) = tomllib.loads(text).items()
        except tomllib.TOMLDecodeError:  # the engine's reader accepts more
            ((name, arguments),) = toml.loads(text).items()
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"Cannot read the backbone {text!r} ({error}). Write a name, or [Name] followed by "
            "one 'argument = value' per line, as in a logic tree."
        ) from None
    return name, with_paths(arguments, str)


def name_of(text: str) -> str:
    """Return a backbone's class name."""
    return parsed(text)[0]


def embed(text: str) -> tuple[str, dict[str, bytes]]:
    """Return a backbone's text with its files under plain names, and those files' contents.

    A file that does not exist keeps its name: some GSIMs look for it inside the engine.
    """
    files: dict[str, bytes] = {}

    def keep(path: str) -> str:
        if not Path(path).is_file():
            return path
        name = f"backbone_{len(files)}_{Path(path).name}"
        files[name] = read_bytes(path)
        return name

    name, arguments = parsed(text)
    return gsim_text(name, with_paths(arguments, keep)) if arguments else name, files


def _name_by_contents(gsim: Any, text: str, files: Mapping[str, bytes]) -> None:
    """Give a backbone, and each GSIM inside it, a text that no other GSIM has.

    The engine takes GSIMs with one text for the same, and `GMPETable` caches its medians by that.
    """
    contents = hashlib.sha256(text.encode())
    for name in sorted(files):
        contents.update(hashlib.sha256(files[name]).digest())
    for position, inner in enumerate(nested_gsims(gsim)):
        inner._toml = f"[{type(inner).__name__}]  # {contents.hexdigest()} {position}"


def _check_adjustable(gsim: Any) -> None:
    if any(type(inner).__name__ == "AvgPoeGMPE" for inner in nested_gsims(gsim)):
        raise InputError(
            "AvgPoeGMPE has no median to adjust. Build the table around one of its GSIMs, and "
            "name AvgPoeGMPE as the backbone of the branches."
        )


def build(text: str, files: Mapping[str, bytes]) -> Any:
    """Return the engine GSIM for a text. ``files`` holds the contents of the files it names."""
    load_engine()
    from openquake.hazardlib import valid
    from openquake.hazardlib.gsim.base import registry

    name, arguments = parsed(text)
    if name not in registry or OUR_NAME in text:
        raise UnknownGsimError(f"The engine has no ergodic GSIM {name!r}")
    with tempfile.TemporaryDirectory() as folder:

        def unpack(file_name: str) -> str:
            if file_name not in files:
                return file_name
            # Under its own name, by which some GSIMs look it up inside the engine.
            path = Path(tempfile.mkdtemp(dir=folder), _PREFIX.sub("", Path(file_name).name))
            path.write_bytes(files[file_name])
            return str(path)

        try:
            gsim = (
                registry[name](**with_paths(arguments, unpack)) if arguments else valid.gsim(name)
            )
        except Exception as error:  # a GSIM may raise anything at wrong arguments
            absent = "".join(f" {p} does not exist." for p in paths_in(arguments) if p not in files)
            raise InputError(
                f"The backbone {name} refuses its arguments: {error!r}.{absent}"
            ) from None
    if getattr(gsim, "conditional", False):
        raise InputError(
            f"{name} is conditional on another GSIM's motions, so it cannot be a backbone by "
            "itself. Put it in a ModifiableGMPE."
        )
    _name_by_contents(gsim, text, files)
    return gsim


def instantiate(text: str, files: Mapping[str, bytes] | None = None) -> Any:
    """Like `build`, but refuse a GSIM that has no median to adjust.

    Without ``files``, those that the text names are read from the disk.
    """
    if files is None:
        text, files = embed(text)
    gsim = build(text, files)
    _check_adjustable(gsim)
    return gsim


def compute(
    gsim: Any, context: np.recarray, rows: np.ndarray, wanted: Sequence[Any]
) -> tuple[np.ndarray, Any]:
    """Evaluate a GSIM on rows of one magnitude, as the engine would call it.

    Returns the mean, sigma, tau and phi, with axes (4, IMT, row), and what the GSIM gave back.
    """
    part = context.take(rows)  # a copy: some GSIMs write into their context
    if hasattr(gsim, "set_tables"):  # engine 3.23 interpolates a GMPETable in advance
        magnitudes = [f"{mag:.2f}" for mag in np.unique(np.round(part["mag"], 2))]
        gsim.set_tables(magnitudes, [imt.string for imt in wanted])
    out = np.zeros((4, len(wanted), len(part)))
    return out, gsim.compute(part, wanted, *out)


def compute_in_groups(
    gsim: Any, context: np.recarray, groups: Sequence[np.ndarray], wanted: Sequence[Any]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Evaluate a GSIM on every row, in ``groups`` of one magnitude each.

    Returns the moments as `compute` does, and by row what a GSIM with ``weights_signs`` gave back.
    """
    groups = groups or [np.arange(len(context))]
    moments, returned, position = [], None, np.empty(len(context), dtype=int)
    position[np.concatenate(groups)] = np.arange(len(context))
    for rows in groups:
        own, of_group = compute(gsim, context, rows, wanted)
        moments.append(own)
        if of_group is not None and hasattr(gsim, "weights_signs"):
            returned = np.zeros(len(context)) if returned is None else returned
            returned[rows] = of_group
    return np.concatenate(moments, axis=2).take(position, axis=2), returned


def _context_maker(gsim: Any) -> Any:
    from openquake.hazardlib.contexts import simple_cmaker

    stand_in = copy.copy(gsim)
    stand_in.set_tables = lambda *_: None  # engine 3.23 would interpolate at once
    return simple_cmaker([stand_in], ["PGA"], mags=["6.00"])


def site_parameters(gsim: Any) -> set[str]:
    """Return the site parameters that the engine gives a GSIM: more than it declares, for some."""
    return set(_context_maker(gsim).REQUIRES_SITES_PARAMETERS)


def requirements(gsim: Any) -> set[str]:
    """Return the names of all the quantities that a GSIM reads."""
    return {
        *gsim.REQUIRES_DISTANCES,
        *gsim.REQUIRES_RUPTURE_PARAMETERS,
        *site_parameters(gsim),
    }


def check_imts(gsim: Any, names: Sequence[str]) -> None:
    """Refuse IMTs of a kind that a GSIM does not predict, which the engine lets through."""
    kinds = {kind.__name__ for kind in gsim.DEFINED_FOR_INTENSITY_MEASURE_TYPES or ()}
    for imt in names:
        if kinds and imts.family(imt) not in kinds:
            raise InputError(
                f"The backbone {type(gsim).__name__} predicts {', '.join(sorted(kinds))}, not "
                f"{imt}. Give one that does, with --backbone or in the job."
            )


def engine_imts(names: Sequence[str]) -> list[Any]:
    """Return the engine's objects for IMTs."""
    from openquake.hazardlib.imt import from_string

    return [from_string(imt) for imt in names]


def context_of(gsim: Any, records: pd.DataFrame) -> np.recarray:
    """Return records as the context that the engine would give a GSIM."""
    context = _context_maker(gsim).new_ctx(len(records))
    for name in {*requirements(gsim), "rrup"}:
        context[name] = records[name].to_numpy()
    return context


def ln_medians(gsim: Any, records: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Return a GSIM's ln medians, with axes (IMT, record)."""
    check_imts(gsim, names)
    magnitudes = np.round(records["mag"].to_numpy(), 3)
    context = context_of(gsim, records)
    wanted, result = engine_imts(names), np.empty((len(names), len(records)))
    for same in pd.Series(magnitudes).groupby(magnitudes).indices.values():  # as the engine calls
        for rows in np.split(same, range(_CHUNK, len(same), _CHUNK)):
            try:
                mean_and_sigmas, _ = compute(gsim, context, rows, wanted)
            except KeyError as error:
                raise InputError(
                    f"The backbone {type(gsim).__name__} has no coefficients for {error}. "
                    "Leave that IMT out with --imt."
                ) from None
            result[:, rows] = mean_and_sigmas[0]
    return result


def typical_predictions(gsim: Any, names: Sequence[str]) -> np.ndarray | None:
    """Return the ln medians and sigmas of some typical ruptures, if a GSIM has any for those."""
    rrup, wanted, found = np.array([10.0, 50.0, 150.0]), engine_imts(names), []
    try:
        for mag in (5.5, 7.0):
            records = scenarios(gsim, np.full(3, mag), rrup, np.array([300.0, 760.0, 1200.0]))
            context = context_of(gsim, records)
            with np.errstate(all="ignore"):
                found.append(compute(gsim, context, np.arange(3), wanted)[0][:2])
    except Exception:  # a GSIM may raise anything at invented site classes
        return None
    return np.concatenate(found, axis=-1)


def typical_ztor(mag: np.ndarray, rrup: np.ndarray) -> np.ndarray:
    """Return a depth to the top of rupture in km: 10 up to M 5, and the surface from M 7.5."""
    return np.minimum(np.clip(10 - 4 * (mag - 5), 0, 10), rrup)


def scenarios(gsim: Any, mag: np.ndarray, rrup: np.ndarray, vs30: np.ndarray) -> pd.DataFrame:
    """Return records of a vertical strike-slip rupture, with typical values for all else."""
    ztor = typical_ztor(mag, rrup)
    rjb = np.sqrt(rrup**2 - ztor**2)
    # Chiou and Youngs (2014), eq. 1, and Campbell and Bozorgnia (2014), eq. 33
    z1pt0 = np.exp(-7.15 / 4 * np.log((vs30**4 + 571.0**4) / (1360.0**4 + 571.0**4)))
    z2pt5 = np.exp(7.089 - 1.144 * np.log(vs30))
    known = {"mag": mag, "rrup": rrup, "vs30": vs30, "ztor": ztor, "z1pt0": z1pt0, "z2pt5": z2pt5}
    known |= {"rjb": rjb, "repi": rjb, "rx": -rjb, "rhypo": np.hypot(rjb, 10)}
    typical = {"hypo_depth": 10.0, "dip": 90.0, "width": 10.0, "zbot": 15.0}
    return pd.DataFrame(dict.fromkeys(requirements(gsim), 0.0) | typical | known)
