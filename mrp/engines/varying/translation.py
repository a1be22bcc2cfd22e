"""A model that reads `time`, as one with only rates and immediate events, in which time is a variable."""

from dataclasses import replace

from mrp.distributions.phase_fitting import exact_phases
from mrp.engines.clocks.expansion import expand_clocks
from mrp.engines.clocks.overlaps import ExpansionPlan, Overlaps
from mrp.errors import MrpError
from mrp.inhomogeneous.breakpoints import smooth_nodes
from mrp.inhomogeneous.sampling import Sampled, sampled
from mrp.inhomogeneous.timeline import Timeline
from mrp.language.program import Action, Kind, Program
from mrp.truncation.model_structure import ModelStructure


def markovian(program: Program, timeline: Timeline) -> Sampled:
    """The sampled program, with each general clock expanded into phases. One with none is an MrpError."""
    model = sampled(program, timeline)
    clocks = {number: action for number, action in enumerate(program.actions) if action.kind is Kind.CLOCK}
    if not clocks:
        return model
    for action in clocks.values():
        if action.uses_elapsed:
            raise _refusal(program, action, "its outcomes read elapsed")
        if action.intensity in smooth_nodes([action.intensity]):
            raise _refusal(program, action, "its law varies smoothly with time, and not by a schedule")
    concurrent = replace(model.program, is_concurrent=True)
    overlaps, plan = Overlaps(ModelStructure(concurrent)), ExpansionPlan()
    for number, action in clocks.items():
        plan.phased[number] = overlaps.laws(number)
        if others := [law for _, law in plan.phased[number] if not exact_phases(law)]:
            raise _refusal(program, action, f"{others[0]} is not of phase type")
    return replace(model, program=expand_clocks(concurrent, plan))


def _refusal(program: Program, action: Action, reason: str) -> MrpError:
    return MrpError(
        f"{program.source}, events.{action.name}: {reason}. Where a model or a question reads time, the "
        "solver takes only exponential, erlang, hyperexponential and phase_type laws. Use one of those, "
        "or the simulator."
    )
