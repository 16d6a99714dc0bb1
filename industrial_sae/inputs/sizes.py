"""A unit's size as the models see it."""

import numpy as np
from numpy.typing import NDArray

from industrial_sae.estimation.survey import SIZE_CLASSES
from industrial_sae.settings import Settings
from industrial_sae.support.types import Floats


def model_employment(employment: Floats, settings: Settings) -> Floats:
    return np.where(employment == 0, settings.zero_employment, employment)


def size_tops(employment: Floats, settings: Settings) -> Floats:
    """The top of size classes 1 and on: the largest small unit's employment, then its halves."""
    largest = np.max(employment, where=employment < settings.take_all_from, initial=0)
    return largest / 2.0 ** np.arange(SIZE_CLASSES - 1)


def size_classes(employment: Floats, tops: Floats) -> NDArray[np.int8]:
    """Class 0 has no employment. Any other unit has the last class whose top it does not pass."""
    size = np.ones(len(employment), np.int8)
    for top in tops[1:]:
        size += employment <= top
    return size * (employment > 0)
