"""Which recording station a site stands for, and which others lie close to it."""

import difflib
from collections.abc import Mapping, Sequence

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.term_space.moments import Moments
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.model.network import NEARBY, Network
from oq_nonergodic.model.terms import STATION
from oq_nonergodic.tables.origin import NearbyStation
from oq_nonergodic.tables.sites import Sites

_MOST_IMTS = 3
#: A named station is worth a warning from this distance in km, or this ln ratio of Vs30.
_FAR, _UNLIKE = 1.0, 0.3


def find_station(network: Network, name: str) -> int:
    """Return a station's position in the network. Case matters only if it tells two apart."""
    known = network.levels(STATION)
    for matches in (known == name.strip(), known.str.casefold() == name.strip().casefold()):
        if matches.sum() == 1:
            return int(matches.argmax())
    alike = listing(difflib.get_close_matches(name.upper(), list(known)) or known)
    raise InputError(f"The model has no station {name!r}. It has, for example, {alike}.")


def station_sites(network: Network, names: Sequence[str]) -> np.ndarray:
    """Return the rows (lon, lat, vs30) of named stations."""
    levels = [find_station(network, name) for name in names]
    return network.places[STATION][["lon", "lat", "size"]].to_numpy()[levels]


def stations_of(network: Network, sites: Sites, names: Sequence[str]) -> np.ndarray:
    """Return the recording station whose terms each site takes, or -1.

    A site takes a station at its own position, if their Vs30 agree. A station that the user names
    goes to the nearest site, and of several sites at that position, to the one whose Vs30 is most
    like its own.
    """
    taken, places = network.stations_at(sites.lon, sites.lat, sites.vs30), network.places[STATION]
    claimed: dict[int, int] = {}
    for level in dict.fromkeys(find_station(network, name) for name in names):
        station = places.iloc[level]
        distances = great_circle(sites.lon, sites.lat, station["lon"], station["lat"])
        nearest = sites.sharing(int(distances.argmin()))
        site = int(nearest[np.abs(np.log(sites.vs30[nearest] / station["size"])).argmin()])
        if distances[site] > NEARBY:
            raise InputError(
                f"The station {station.name} at ({station['lon']:.5f}, {station['lat']:.5f}) is "
                f"{distances[site]:.1f} km from the nearest site. --station gives a station's "
                f"terms to a site within {NEARBY:g} km: correct the name or the site."
            )
        if claimed.setdefault(site, level) != level:
            raise InputError(
                f"The stations {places.index[claimed[site]]} and {station.name} are both nearest "
                f"to the site {sites.name(site)}. Name one of them."
            )
        if distances[site] > _FAR or abs(np.log(station["size"] / sites.vs30[site])) > _UNLIKE:
            notices.warn(
                "station-unlike-site",
                f"The site {sites.name(site)}, with Vs30 {sites.vs30[site]:g} m/s, takes the terms "
                f"of {station.name}, which is {distances[site]:.1f} km away with Vs30 "
                f"{station['size']:g} m/s. Make sure that they respond alike.",
            )
        taken[site] = level
    return taken


def other_stations_near(network: Network, sites: Sites, taken: np.ndarray) -> np.ndarray:
    """Return rows of (site, station) for the stations near a site, apart from the one it takes."""
    pairs = network.stations_near(sites.lon, sites.lat)
    site, station = pairs.T
    return pairs[station != taken[site]]


def describe_nearby(
    network: Network,
    sites: Sites,
    pairs: np.ndarray,
    terms: Mapping[str, Moments],
) -> tuple[NearbyStation, ...]:
    """Describe rows of (site, station), given their site-specific terms by IMT."""
    names = list(terms)
    shown = [names[round(i)] for i in np.linspace(0, len(names) - 1, min(len(names), _MOST_IMTS))]
    mean_and_sd = {imt: np.c_[terms[imt].total_mean, terms[imt].total_sd] for imt in shown}
    described = []
    for row, (site, level) in enumerate(pairs):
        station = network.places[STATION].iloc[level]
        distance = great_circle(sites.lon[site], sites.lat[site], station["lon"], station["lat"])
        described.append(
            NearbyStation(
                site=int(site),
                station=str(station.name),
                km=round(float(distance), 3),
                vs30=round(float(station["size"]), 1),
                records=int(station["records"]),
                terms={
                    imt: tuple(round(float(x), 3) for x in mean_and_sd[imt][row]) for imt in shown
                },
            )
        )
    return tuple(described)
