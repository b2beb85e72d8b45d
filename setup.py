"""The two build steps that setup.cfg cannot express: the start-up hook and the data folders."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

HOOK = "oq_nonergodic.pth"
DATA_FOLDERS = ("gsim_tables", "demo_jobs")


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


setup(cmdclass={"build_py": BuildWithHook})
