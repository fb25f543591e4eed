"""The labels of a score-driven model's vector parameters and paths."""

import re
from collections.abc import Mapping

import pandas as pd

Labels = Mapping[str, pd.Index]


def entry_labels(labels: Labels, name: str, size: int) -> pd.Index:
    """The labels of a vector's entries. A level, gain or persistence has those of its parameter."""
    found = labels.get(name, labels.get(re.sub(r"_(level|(gain|persistence)\d*)$", "", name)))
    return found if found is not None and len(found) == size else pd.RangeIndex(size)
