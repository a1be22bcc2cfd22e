"""The report that `Model.check` gives: stability, and the classes and period of an embedded chain."""

from dataclasses import replace

import numpy as np

from mrp.errors import abridged
from mrp.language.program import Events
from mrp.regenerative import embedding
from mrp.regenerative.process import RegenerativeProcess
from mrp.stability.report import Check, Stability, report
from mrp.statespace.explore import StateSpace


def check(space: StateSpace, title: str, stability: Stability, at: Events | None) -> Check:
    """The classes and period of the chain that is embedded `at` an event, or at regeneration points."""
    graph, notes = space.graph, []
    RegenerativeProcess(graph)  # for the mistakes that only it finds
    if at is None:
        structure, seen = embedding.structure_at_regenerations(graph), np.flatnonzero(~graph.vanishing)
    else:
        routed, seen = embedding.marked(graph, space.program.events(at))
        structure = embedding.structure_at(routed, space.size + np.arange(len(seen)))
        if len(structure.classes(closed=True)) < structure.is_closed.sum():
            notes.append(f"The process can enter states in which {at} never fires again.")
    if space.active_cuts:
        caps = ", ".join(f"{space.cuts[k].label} <= {space.cuts[k].cap}" for k in space.active_cuts)
        notes.append(f"Classes and period are those of the {len(seen):,} states with {caps}.")
    names = abridged(list(space.program.visible), 12)
    subject = f"{title}{'' if at is None else f', seen at {at}'}: states ({names})"
    lattice = embedding.is_lattice(graph, structure.is_closed[structure.labels])
    result = report(structure, space.index(seen), lattice, stability, subject)
    if space.program.original:
        notes.append(
            "Several general clocks run at once, so the classes and period are those of their phases."
        )
    if space.program.original or space.program.without_time:
        result = _without_phases(result)
    return replace(result, notes=tuple(notes))


def _without_phases(result: Check) -> Check:
    """The report with each state listed once, however many phases it has.

    One that recurs in any is recurrent.
    """
    recurrent = [list(dict.fromkeys(states)) for states in result.recurrent_classes]
    lasting = {state for states in recurrent for state in states}
    passing = (
        tuple(state for state in dict.fromkeys(states) if state not in lasting)
        for states in result.transient_classes
    )
    transient = [list(states) for states in dict.fromkeys(passing) if states]
    irreducible = len(recurrent) == 1 and not transient
    return replace(result, irreducible=irreducible, recurrent_classes=recurrent, transient_classes=transient)
