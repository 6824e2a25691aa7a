"""What pyproject.toml cannot state about the build: the list of packages, and the files that deploy needs."""

import shutil
from pathlib import Path

from setuptools import find_namespace_packages, setup
from setuptools.command.build_py import build_py

# These top-level folders install inside `saddlenet`, since a top-level `agents` would collide with other packages.
LAYERS = ("agents", "broker", "scenarios")
FOLDERS = {"saddlenet": "saddlenet"} | {f"saddlenet.{layer}": layer for layer in LAYERS}

# saddlenet/deploy/image.py writes these into the folder from which Docker builds the image.
BUILD_FILES = ("Dockerfile", "pyproject.toml", "setup.py")


def all_packages():
    """List every folder of code or data. It does not rely on the links in saddlenet/, which a clone may lack."""
    packages = set(FOLDERS)
    for package, folder in FOLDERS.items():
        packages.update(f"{package}.{name}" for name in find_namespace_packages(folder))
    return sorted(packages)


class BuildWithBuildFiles(build_py):
    """Put the build files into the sdist and the wheel, so that `saddlenet deploy` needs no clone."""

    def get_source_files(self):
        return [*super().get_source_files(), *BUILD_FILES]

    def run(self):
        super().run()
        if self.editable_mode:  # such an install reads the clone's own files
            return
        folder = Path(self.build_lib, "saddlenet", "deploy", "build_files")
        folder.mkdir(exist_ok=True)
        for name in BUILD_FILES:
            shutil.copyfile(name, folder / name)


setup(packages=all_packages(), package_dir=FOLDERS, cmdclass={"build_py": BuildWithBuildFiles})
