"""A model's terms and hyperparameters as data frames."""

import pandas as pd

from oq_nonergodic.fitted.classes import each_class
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.storage import read_model
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.model.classes import prefix_of
from oq_nonergodic.model.terms import CELL
from oq_nonergodic.python_terms import public


@public
def model_terms(model: Model | PathLike, imt: str) -> pd.DataFrame:
    """Return each term's posterior at every event, station, cell or region of a model.

    The terms trade off against each other. So their means add up, but their variances do not:
    `predict` gives the sd of a sum.

    Parameters
    ----------
    model : Model, str or path
        A model, its file, or the name of a shipped one.
    imt : str
        One of the model's IMTs. One that was not fitted gives what it borrows from the others.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``term`` and ``level``: the name of an event, station or region, the key of a
        cell as text, or "" for a constant. The columns are:

        - ``lon`` and ``lat``: in degrees, of the event, the station or the cell's centre;
        - ``mean`` and ``sd``: relative to the backbone, in ln units per unit of the covariate;
        - ``covariate``: what the term multiplies, as docs/method.md defines it. For the cells it
          is "km", the ray's length in the cell;
        - ``repeatable``: False for the terms of one event, which stay in sigma.

        In a model of paths, a level may also be a recorded path, "EVENT to STATION", placed at its
        middle, or a magnitude, "M 6". ``mag`` is the magnitude at which each term is taken. The
        constants and slopes are as fitted: `predict` fades them at large magnitudes. With several
        tectonic classes, the terms of any but the first have its name in front: "slab.source".

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> terms = nonergodic.model_terms("france", "EAS(5)")
    >>> list(terms.index.unique("term"))
    ['intercept', 'source', 'event', 'site', 'station', 'vs30_slope', 'cells']
    >>> terms.loc["station"].loc[["OGMA"], ["lon", "lat", "mean", "sd"]].round(2)
            lon    lat  mean    sd
    level
    OGMA   5.54  45.77  1.47  0.24
    """
    model = model if isinstance(model, Model) else read_model(model)
    return _terms(model, model.find(imt), means_only=False)


def term_means(model: Model, imt: str) -> pd.DataFrame:
    """Return `model_terms` without ``sd``, which is most of its cost."""
    return _terms(model, imt, means_only=True).drop(columns="sd")


def _terms(model: Model, imt: str, means_only: bool) -> pd.DataFrame:
    labelled = {}
    for name, own in each_class(model).items():
        prefix = prefix_of(model.structure, name) if name else ""
        for term, frame in own.evidence.terms(imt, means_only).items():
            covariate = "km" if term.index == CELL else term.covariate
            if not (prefix and term.is_shared):
                columns = {"covariate": covariate, "repeatable": term.repeatable}
                labelled[prefix + term.name] = frame.assign(**columns)
    return pd.concat(labelled, names=["term", "level"])


@public
def hyperparameters(model: Model | PathLike) -> pd.DataFrame:
    """Return a model's standard deviations and correlation lengths at every IMT.

    Parameters
    ----------
    model : Model, str or path
        A model, its file, or the name of a shipped one.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``imt``, with the number of ``records``, and these:

        - ``TERM_sd``: the term's prior sd, in ln units per unit of its covariate; for the cells,
          per km. ``event_sd`` is tau, which in a model of paths also holds ``sequence_sd``. A
          constant's is fixed, not estimated;
        - ``TERM_length``: its correlation length, in km or degrees as ``model.structure.metric``
          says;
        - ``phi``: the within-site sd, in ln units. In a model of paths, it is the part that is
          independent between records, and `Fit.phi` the whole;
        - ``TERM_station_length`` and ``TERM_magnitude_length``: a term's other lengths, the
          second in magnitude units;
        - ``TAPER_ratio`` and ``TAPER_small_ratio``: the sds at M 6 and at M 3, over those at M 4.

        Of a two-step fit, these are the second regression's. `Fit.first_step` has the first's.
        With several tectonic classes, those of any but the first have its name in front, as in
        ``slab.phi``. All classes share those of ``site`` and ``station``.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> values = nonergodic.hyperparameters("france")
    >>> values.loc[["EAS(1)", "EAS(5)"], ["records", "source_sd", "source_length", "phi"]]
            records  source_sd  source_length    phi
    imt
    EAS(1)        0      0.392          0.425  0.521
    EAS(5)     5992      0.372          0.436  0.486
    """
    model = model if isinstance(model, Model) else read_model(model)
    rows = {
        imt: {"records": model.records_at(imt), **fit.values} for imt, fit in model.fits.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("imt")
