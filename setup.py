"""Packages and their folders. Everything else is in pyproject.toml."""

from setuptools import find_packages, setup

# Users' own Beam projects have modules named `transforms` and `pipelines`, so ours install under beam_greedi.
FOLDERS = {
    "beam_greedi": "beam_greedi",
    "beam_greedi.transforms": "transforms",
    "beam_greedi.pipelines": "pipelines",
}

setup(
    package_dir=FOLDERS,
    packages=[
        *FOLDERS,
        *(f"{name}.{inner}" for name, folder in FOLDERS.items() for inner in find_packages(folder)),
    ],
    package_data={"": ["py.typed", "*.pyi", "*.yaml", "*.css"]},
)
