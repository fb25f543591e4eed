"""Louvain communities at each date, numbered so that they can be followed through time."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from spatialjax.core.arrays import numbers
from spatialjax.core.checks import choose, flag, whole_number
from spatialjax.core.errors import optional


def modularity(weights: Float[np.ndarray, "N N"], labels: Int[np.ndarray, " N"], resolution: float) -> float:
    """The directed modularity, which for symmetric weights is the usual one."""
    shares = weights / weights.sum()
    excess = shares - resolution * np.outer(shares.sum(axis=1), shares.sum(axis=0))
    return float(excess[labels[:, None] == labels[None, :]].sum())


def _louvain(
    weights: Float[np.ndarray, "N N"], directed: bool, resolution: float, seed: int
) -> Int[np.ndarray, " N"]:
    networkx, labels = optional("networkx", "networks"), np.arange(len(weights))
    graph = networkx.from_numpy_array(weights, create_using=networkx.DiGraph if directed else networkx.Graph)
    for number, members in enumerate(
        networkx.community.louvain_communities(graph, resolution=resolution, seed=seed)
    ):
        labels[list(members)] = number
    return labels


def _renumbered(
    labels: Int[np.ndarray, " N"], memory: list[Bool[np.ndarray, " N"]], alive: Any
) -> Int[np.ndarray, " N"]:
    """Number each community like the earlier one that it overlaps most.

    `memory` holds the last members of every number used so far, and is updated in place. The numbers that
    were in use at the date before (`alive`) are preferred. The others let a community that returns be
    recognised.
    """
    from scipy.optimize import linear_sum_assignment

    groups = [labels == label for label in np.unique(labels)]
    overlap = np.array([[np.sum(a & b) / np.sum(a | b) for b in memory] for a in groups]).reshape(
        len(groups), -1
    )
    overlap *= np.where(np.isin(np.arange(len(memory)), alive), 2.0, 1.0)
    matches = {k: old for k, old in zip(*linear_sum_assignment(-overlap), strict=True) if overlap[k, old] > 0}
    found = np.zeros_like(labels)
    for k, members in enumerate(groups):
        if k not in matches:
            matches[k] = len(memory)
            memory.append(members)
        memory[matches[k]], found[members] = members, matches[k]
    return found


def track(
    matrices: Float[np.ndarray, "T N N"], negative: str, directed: bool, resolution: float, seed: int
) -> Int[np.ndarray, "T N"]:
    """Communities numbered from 1, the largest over all dates first.

    The partition of the date before stays unless Louvain finds a higher modularity, so that its random
    order of visits does not show as change.
    """
    choose("treatment of negative weights", negative, ("drop", "absolute"))
    resolution, seed = numbers("resolution", resolution, ()), whole_number("seed", seed, 0)
    matrices = matrices if flag("directed", directed) else (matrices + matrices.swapaxes(1, 2)) / 2
    matrices = np.maximum(matrices, 0) if negative == "drop" else np.abs(matrices)
    rows: list[Any] = []
    memory: list[Any] = []
    for date, weights in enumerate(matrices):
        labels = np.arange(len(weights))
        if weights.any():
            labels = _louvain(weights, directed, resolution, seed + date)
            if (
                rows
                and modularity(weights, labels, resolution)
                <= modularity(weights, rows[-1], resolution) + 1e-12
            ):
                # A unit without links gets a community of its own, though that leaves the modularity
                # unchanged.
                alone = ~(weights + weights.T).any(axis=1)
                labels = np.where(alone, -1 - np.arange(len(alone)), rows[-1])
        rows.append(_renumbered(labels, memory, rows[-1] if rows else []))
    ranks = np.argsort(np.argsort(-np.bincount(np.ravel(rows)), kind="stable"))
    return ranks[np.array(rows)] + 1
