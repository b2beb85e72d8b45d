"""Reading a job's parameters as the engine does."""

import copy
import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from oq_nonergodic.engine.jobs import disk_space
from oq_nonergodic.engine.jobs.inputs import Inputs
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.errors import InputError, MachineError, abridged
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.io.places import ANY_DISK, cannot_write, lack_of_room

#: The engine takes a setting with one of these endings for the name of a file.
FILE_ENDINGS = ("_file", "_csv", "_hdf5")


@contextmanager
def engine_errors(path: PathLike) -> Iterator[None]:
    """Turn whatever stops the engine into an `InputError`, without its workers' tracebacks.

    The engine also reconfigures the root logger, which is put back afterwards.
    """
    root = logging.getLogger()
    handlers, level = list(root.handlers), root.level
    root.addHandler(logging.NullHandler())
    try:
        with disk_space.guarded():
            yield
    except MachineError:
        raise
    except Exception as error:
        text = abridged(str(error).strip())
        if "\n  File " in f"\n  {text}":
            text = re.split(r"^[\w.]+(?:Error|Exception|File): ", text, flags=re.MULTILINE)[-1]
        ours = isinstance(error, InputError)
        if not ours and (cause := lack_of_room(error)):  # in a write that names no file
            raise cannot_write(f"the engine's files for {path}", cause, ANY_DISK) from error
        raise InputError(
            text if ours else f"The engine stopped on {path}. {type(error).__name__}: {text}"
        ) from error
    finally:
        root.handlers[:] = handlers
        root.setLevel(level)


def read_parameters(job: PathLike, overrides: Mapping[str, str] | None = None) -> dict[str, Any]:
    """Return a job's parameters, as the engine reads them."""
    if not Path(job).is_file():
        raise InputError(f"{job} does not exist. Give the path of a job.ini, or of a zip with one.")
    load_engine()
    from openquake.commonlib import readinput

    with engine_errors(job):
        return readinput.get_params(os.path.abspath(job), dict(overrides or {}))


def is_setting(name: str) -> bool:
    """Tell whether a name in job.ini is one of the engine's settings, or names an input file."""
    from openquake.commonlib.oqvalidation import OqParam
    from openquake.hazardlib.valid import Param

    setting = getattr(OqParam, OqParam.ALIASES.get(name, name), None)
    return isinstance(setting, Param) or name.endswith(FILE_ENDINGS)


def is_parameter(name: str) -> bool:
    """Tell whether the engine takes a parameter by this name. It ignores any other."""
    from openquake.commonlib.oqvalidation import OqParam

    return is_setting(name) or name in OqParam.KNOWN_INPUTS


def inputs_of(parameters: dict[str, Any]) -> Inputs:
    """Return the checksums and the settings of the job that some parameters describe."""
    from openquake.commonlib import readinput

    with engine_errors(parameters["inputs"]["job_ini"]):
        # The engine rewrites the parameters that it is given: read twice, sites_csv gives
        # another Vs30.
        return Inputs.of(readinput.get_oqparam(copy.deepcopy(parameters)))
