"""Reading a chain from a file, and telling what its numbers are."""

from typing import Any

import numpy as np
from scipy import sparse

from mrp.arrays import Sparse
from mrp.errors import InputError, abridged, located, notify, unknown
from mrp.io.chain_files import read_matrix
from mrp.io.labels import look_alike
from mrp.io.matrix_data import Found
from mrp.io.objects import COMPLEMENT
from mrp.io.text import PathLike
from mrp.markov.chains import Chain, ContinuousChain, MarkovChain
from mrp.markov.renewal import MarkovRenewalProcess
from mrp.markov.validation import MOST_ROUNDING, check_entries

KINDS = {
    "probability": "probability",
    "probabilities": "probability",
    "rate": "rate",
    "rates": "rate",
    "counts": "counts",
}


def read_chain(
    path: PathLike, *, kind: str | None = None, encoding: str | None = None, table: str | int | None = None
) -> Any:
    """Read a matrix or an edge list: CSV, plain text, xlsx, Matrix Market, or PRISM's explicit transitions.

    `kind` is "probability", "rate" or "counts", where the file does not show it. `table` chooses among
    several tables or sheets, by name or by number.
    """
    if kind not in (None, *KINDS):
        raise unknown("kind", kind, KINDS)
    found = read_matrix(path, encoding, table)
    with located(str(path)):
        kind = KINDS[kind] if kind else found.kind or _guessed(path, found)
        chain: Chain
        if kind != "rate":
            build = MarkovChain._of if found.is_edge_list else MarkovChain
            chain = build(_probabilities(path, found, kind == "counts"), found.labels)
        elif found.is_edge_list:
            chain = ContinuousChain._of(found.matrix, found.labels)
        else:
            chain = ContinuousChain(found.matrix, found.labels)
            _ends(path, found)
        chain._sets = found.sets
        return MarkovRenewalProcess(chain, found.sojourns) if found.sojourns else chain


def _sums_to(matrix: Sparse, total: float) -> bool:
    sums = matrix.sum(axis=1)
    return bool(sums.any() and np.allclose(sums[sums != 0], total, MOST_ROUNDING, 0))


def _guessed(path: PathLike, found: Found) -> str:
    matrix, least = found.matrix, found.matrix.diagonal().min(initial=0)
    if least < -COMPLEMENT or (least < 0 and not _sums_to(matrix, 1)):
        return "rate"
    if _sums_to(matrix, 1) or _sums_to(matrix, 100):
        if found.is_edge_list:
            notify(f"{path}: the weights were read as probabilities. If they are rates, give --kind rate.")
    elif matrix.data.max(initial=0) > 1 and not (matrix.data % 1).any():
        raise InputError(
            "these whole numbers are no probabilities. Give --kind counts if they count moves, "
            "or --kind rate if they are rates (in Python, kind=)."
        )
    elif found.is_edge_list:
        raise InputError(
            "the weights that leave a state do not sum to 1. If they are rates, give --kind rate (in Python, "
            "kind=), or head their column with rate. If they are counts, give --kind counts."
        )
    return "probability"


def _ends(path: PathLike, found: Found) -> Sparse:
    """A loop for each state that has no row."""
    rowless = np.zeros(len(found.labels), dtype=bool) if found.rowless is None else found.rowless
    if names := found.labels[rowless].tolist():
        if found.is_edge_list and (pair := look_alike(names, found.labels[~rowless].tolist())):
            raise InputError(
                f"no edge leaves {pair[0]!r}, which looks like {pair[1]!r}. Spell them alike, "
                "or give it a loop."
            )
        notify(
            f"{path}: no moves are given from {abridged(list(map(repr, names)))}, "
            "which was read as absorbing."
        )
    return sparse.diags_array(1.0 * rowless, format="csr")


def _probabilities(path: PathLike, found: Found, are_counts: bool) -> Sparse:
    matrix = found.matrix
    if are_counts:
        check_entries(matrix, found.labels)
        sums = matrix.sum(axis=1)
        matrix.eliminate_zeros()
        matrix.data /= np.repeat(sums, np.diff(matrix.indptr))
        found = found._replace(rowless=sums == 0)
    elif _sums_to(matrix, 100):
        notify(f"{path}: the rows sum to 100, and were read as percentages.")
        matrix.data /= 100
    return matrix + loops if (loops := _ends(path, found)).count_nonzero() else matrix
