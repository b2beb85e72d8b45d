"""What setup.cfg cannot express: the start-up hook, the data folders, and an existing engine."""

import configparser
import re
import shutil
import site
import sysconfig
from importlib import metadata
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

HOOK = "oq_nonergodic.pth"
DATA_FOLDERS = ("gsim_tables", "demo_jobs")
#: What pip installs in an empty environment.
DEFAULT_ENGINE = "3.25.1"
#: The engine, and the two requirements for whose sake pip might replace its numpy or pandas.
DISTURBING = ("openquake.engine", "xarray", "pyrvt")


def installed_engine() -> str | None:
    """Return the version of the engine in the environment that pip is installing into.

    pip hides that environment's packages from a build, but runs the build with its Python.
    """
    folders = [sysconfig.get_path("purelib"), *site.getsitepackages()]
    found = metadata.distributions(name="openquake.engine", path=folders)
    return next((engine.version for engine in found), None)


def requirements() -> list[str]:
    """Return those of setup.cfg, without any that could disturb an engine that is there."""
    settings = configparser.ConfigParser()
    settings.read("setup.cfg")
    listed = settings["options"]["install_requires"].split()
    if installed_engine() in (None, DEFAULT_ENGINE):
        return listed
    return [one for one in listed if re.split("[<>=!]", one)[0] not in DISTURBING]


class BuildWithHook(build_py):
    """Put the .pth file at the wheel's root, and the data folders inside the package."""

    def run(self) -> None:
        # An earlier build's modules may have moved since, and the engine can import them all.
        shutil.rmtree(Path(self.build_lib, "oq_nonergodic"), ignore_errors=True)
        super().run()
        if self.editable_mode:
            shutil.copy(HOOK, self.get_finalized_command("install").install_lib)
            return
        shutil.copy(HOOK, self.build_lib)
        for folder in DATA_FOLDERS:
            shutil.copytree(folder, Path(self.build_lib, "oq_nonergodic", folder))


setup(cmdclass={"build_py": BuildWithHook}, install_requires=requirements())
