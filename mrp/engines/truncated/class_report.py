"""The report that `check` gives on a model."""

from dataclasses import replace

import numpy as np

from mrp.errors import abridged
from mrp.language.program import Events
from mrp.regenerative import embedding
from mrp.regenerative.process import RegenerativeProcess
from mrp.stability.report import Check, Stability, report
from mrp.statespace.explore import StateSpace


def check(space: StateSpace, title: str, stability: Stability, at: Events | None) -> Check:
    """Classes and period of the chain seen `at` an event, or at regenerations."""
    graph, notes = space.graph, []
    RegenerativeProcess(graph)  # for the mistakes that only it finds
    if at is None:
        structure, seen = embedding.structure_at_regenerations(graph), np.flatnonzero(~graph.vanishing)
    else:
        routed, seen = embedding.marked(graph, space.program.events(at))
        structure = embedding.structure_at(routed, space.size + np.arange(len(seen)))
        if len(structure.classes(closed=True)) < structure.is_closed.sum():
            notes.append(f"The process can enter states in which {at} never fires again.")
    names = abridged(list(space.program.visible), 12)
    subject = f"{title}{'' if at is None else f', seen at {at}'}: states ({names})"
    if space.active_cuts:
        caps = ", ".join(f"{space.cuts[k].label} <= {space.cuts[k].cap}" for k in space.active_cuts)
        notes.append(f"Classes and period are those of the {len(seen):,} states with {caps}.")
    lattice = embedding.is_lattice(graph, structure.is_closed[structure.labels])
    found = report(structure, space.index(seen), lattice, stability, subject)
    if space.program.original:
        notes.append(
            "Several general clocks run at once, so the classes and period are those of their phases."
        )
        closed = [list(dict.fromkeys(states)) for states in found.recurrent_classes]
        lasting = {state for states in closed for state in states}
        passing = [
            [state for state in dict.fromkeys(states) if state not in lasting]
            for states in found.transient_classes
        ]
        passing = list(map(list, dict.fromkeys(tuple(states) for states in passing if states)))
        irreducible = len(closed) == 1 and not passing
        found = replace(found, irreducible=irreducible, recurrent_classes=closed, transient_classes=passing)
    return replace(found, notes=tuple(notes))
