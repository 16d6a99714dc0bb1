"""These helpers know nothing of surveys: arrays, frames, kernels, threads and safe writing."""

from time import time

FIRST_IMPORTED = time()  # a source file that is newer may not be the one that is running
