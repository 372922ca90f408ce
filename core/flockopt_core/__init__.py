"""The compiled kernels of flockopt: arrays and scalars in, no validation.

Call them from Python through ``flockopt``, or ``cimport`` what the ``.pxd`` files declare.
"""
