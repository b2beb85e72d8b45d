"""Rebuilding the models that ship in gsim_tables, from the public data."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.model import Fit, Model
from oq_nonergodic.fitted.storage import write_model
from oq_nonergodic.fitted.updating import update_model
from oq_nonergodic.inference.estimation import Estimate
from oq_nonergodic.io.files import PathLike, check_output
from oq_nonergodic.io.sheets import write_csv
from oq_nonergodic.model import correlation, french, presets
from oq_nonergodic.model.classes import CLASS, CRUSTAL
from oq_nonergodic.model.network import Network
from oq_nonergodic.python_terms import public
from oq_nonergodic.records.flatfile import FlatfileReader
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.workflows.models.fitting import fit, fit_records, read_fit_inputs
from oq_nonergodic.workflows.models.specification import Specification

#: The report gives no prior for its intercept C0. This one reproduces its site terms.
_INTERCEPT_SD = 0.1
#: A period of the New Zealand model has at least so many crustal records inside their usable band.
_LEAST_RECORDS = 500
NEW_ZEALAND_BACKBONES = {
    "crustal": "BooreEtAl2014",
    "interface": "ParkerEtAl2020SInter",
    "slab": "ParkerEtAl2020SSlab",
}
_CREDITS = {
    "france": "Residuals: Sung, Abrahamson and co-authors (KarenCHSung/FR-Non-ergodic-model, "
    "f134b48), from the RESIF data set of Traversa et al. (2020). Hyperparameters: Sung and "
    "Abrahamson, report SIGMA2-2020-D5-059.",
    "california": "Residuals: Campbell, Kuehn and Bozorgnia (nikuehn/Correlaton_EAS_NGAW2, "
    "903bb30), from PEER NGA-West2. Coordinates: USGS gmprocess, Bodenmann et al. (2023) and "
    "Kuehn.",
    "new_zealand": "Records: the New Zealand GeoNet project and its sponsors EQC, GNS Science and "
    "LINZ (GeoNet/data, de25c45); Van Houtte et al. (2017) and Kaiser et al. (2017).",
}


def _france(flatfile: PathLike) -> Model:
    """Update the published prior with the 5 Hz residuals."""
    fits = {}
    for frequency, values in french.published("sung_abrahamson_2020_nonergodic").items():
        intercept = {"intercept_sd": _INTERCEPT_SD if frequency == 5 else 0.0}
        cell_limit = -french.coefficient(frequency, "c7")
        fits[f"EAS({frequency:g})"] = Fit(Estimate(values | intercept, {}), cell_limit=cell_limit)
    structure = presets.structure("sung", without=["anelastic"], metric="degrees")
    reading = Reading({"residual_EAS(5)": "Total_residual"}, repeats="keep")  # as the authors did
    data = FlatfileReader(flatfile, reading).read()
    sources = {"flatfiles": [data.provenance]}
    prior = Model(structure, Network.empty(), french.BACKBONE, fits, provenance=sources)
    return update_model(prior, data.records, data.values)


def _california(flatfile: PathLike) -> Model:
    return fit(flatfile, "CampbellBozorgniaEAS", reading=Reading(residuals=True, periods="EAS"))


def _new_zealand(flatfile: PathLike) -> Model:
    """Fit paths to all three classes, at PGA, PGV and each period with enough crustal records."""
    paths = Specification("paths")
    settings, data = read_fit_inputs(flatfile, NEW_ZEALAND_BACKBONES, paths, Reading())
    counts = data.values[data.records[CLASS] == CRUSTAL].count()
    usable = counts.index[counts >= _LEAST_RECORDS]
    return fit_records(settings, data.with_values(data.values[usable]))


_BUILDERS = {"france": _france, "california": _california, "new_zealand": _new_zealand}


@public
def rebuild(name: str, flatfile: PathLike, output: PathLike) -> Model:
    """Rebuild a shipped model from its public data.

    Parameters
    ----------
    name : {"france", "california", "new_zealand"}
        Which model.
    flatfile : str or path
        Its public file, as gsim_tables/README.md describes them.
    output : str or path
        The HDF5 file to write. California's correlations between frequencies are written beside it.

    Returns
    -------
    Model

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> nonergodic.rebuild("france", "france_5hz/residuals.csv", "france.hdf5")
    <Model: sung against SungAbrahamson2020; 52 IMTs, 463 events, 377 stations>
    """
    if name not in _CREDITS:
        raise InputError(
            f"No model {name!r} ships with the package. Choose from {listing(_CREDITS)}."
        )
    check_output(output, [flatfile])
    model = _BUILDERS[name](flatfile)
    model = replace(model, provenance=model.provenance | {"credit": _CREDITS[name]})
    write_model(model, output)
    if name == "california":
        rows = pd.DataFrame(model.correlation, index=correlation.PARAMETERS).T.rename_axis("term")
        write_csv(Path(output).with_name(correlation.CALIFORNIA.name), rows.reset_index())
    return model
