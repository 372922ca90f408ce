"""Build with `python setup.py build_ext --inplace`. Nothing needs to be linked.

Then `control_loop.follow(tracker, frames)` ticks a `flockopt.Tracker` through an array of frames.
"""

from Cython.Build import cythonize
from setuptools import setup

import flockopt

setup(ext_modules=cythonize("control_loop.pyx", include_path=[flockopt.get_include()]))
