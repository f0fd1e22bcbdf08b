"""Seeded generators of small trees with degenerate branch lengths, and of traits on them."""

import numpy as np

from ..support import parse_newick

TREE_KINDS = (
    "zero-length tips",
    "near-zero tips",
    "zero-length sisters",
    "near-zero sisters",
    "near-zero internal branches",
    "polytomies",
    "ladder",
    "unifurcations",
    "unequal lengths",
    "ties",
)
_NEAR_ZERO_LENGTHS = (1e-5, 1e-8, 1e-12, 1e-17, 1e-40)


def generate_degenerate_case(kind, seed, tip_count=14):
    """Return a tree of this kind, and a trait that evolved on it by Brownian motion with heavy-tailed steps."""
    rng = np.random.default_rng([TREE_KINDS.index(kind), seed])
    clades = [(f"t{index}", [index]) for index in range(tip_count)]
    values = np.zeros(tip_count)
    while len(clades) > 1:
        child_count = min(len(clades), rng.integers(2, 7) if kind == "polytomies" else 2)
        children = [clades.pop(-1 if kind == "ladder" else rng.integers(len(clades))) for _ in range(child_count)]
        is_tip = np.array([len(tips) == 1 for _, tips in children])
        lengths = (
            10 ** rng.uniform(-7, 2, child_count) if kind == "unequal lengths" else rng.uniform(0.05, 1, child_count)
        )
        short_length = rng.choice(_NEAR_ZERO_LENGTHS) if kind.startswith("near-zero") else 0.0
        if kind.endswith("sisters") and is_tip.all() and rng.random() < 0.5:
            lengths[:] = short_length
        elif kind.endswith(("tips", "ladder", "polytomies")) and is_tip.any() and rng.random() < 0.5:
            lengths[is_tip.argmax()] = short_length
        elif kind.endswith("branches"):
            lengths[~is_tip] = short_length
        subtrees = []
        for (text, tips), length in zip(children, lengths.tolist(), strict=True):
            values[tips] += rng.standard_t(3) * length**0.5
            subtrees.append(f"({text}:{short_length}):{length}" if kind == "unifurcations" else f"{text}:{length}")
        clades.append((f"({','.join(subtrees)})", [tip for _, tips in children for tip in tips]))
    if kind == "ties":
        values = values.round()
    elif seed % 2:
        values += rng.normal(0, 0.1, tip_count)
    return parse_newick(clades[0][0] + ";"), {f"t{index}": value for index, value in enumerate(values.tolist())}
