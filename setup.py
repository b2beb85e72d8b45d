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
        super().run()
        if self.editable_mode:
            shutil.copy(HOOK, self.get_finalized_command("install").install_lib)
            return
        shutil.copy(HOOK, self.build_lib)
        for folder in DATA_FOLDERS:
            target = Path(self.build_lib, "oq_nonergodic", folder)
            shutil.rmtree(target, ignore_errors=True)
            shutil.copytree(folder, target)


setup(cmdclass={"build_py": BuildWithHook})
