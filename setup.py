"""Builds the wheel. Metadata is in pyproject.toml; `colcon build` uses CMakeLists.txt."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithShare(build_py):
    """Copies the files that ROS keeps at the top level into the package."""

    def run(self) -> None:
        super().run()
        share = Path(self.build_lib, "safempc_ros", "share")
        shutil.rmtree(share, ignore_errors=True)
        for folder in ("config", "gazebo", "msg", "srv"):
            shutil.copytree(folder, share / folder)
        for name in ("CMakeLists.txt", "package.xml"):
            shutil.copy(name, share)


setup(cmdclass={"build_py": BuildWithShare})
