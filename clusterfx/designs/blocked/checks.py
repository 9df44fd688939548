"""What a blocked trial's user must hear about the whole sample."""

from clusterfx.blocks.checks import Advice
from clusterfx.blocks.plan import Plan
from clusterfx.designs.blocked.options import Blocked
from clusterfx.errors import counted, is_much, listing
from clusterfx.inputs.data.labels import Labels
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import FloatArray, how_many


def note_zero_weights(weights: FloatArray, notes: Notes) -> None:
    if zeros := how_many(weights == 0):
        notes.add(
            Kind.DATA,
            f"Left out for a weight of 0: {counted(zeros, 'row')}.",
            urgent=is_much(zeros, len(weights)),
        )


def note_lost_blocks(plan: Plan, blocks: Labels, notes: Notes) -> None:
    lost = plan.layout.lost
    if people := lost.people.sum():
        notes.add(
            Kind.DATA,
            f"Left out for an empty arm: {counted(len(lost.people), 'block')} with "
            f"{counted(people, 'person', 'people')} "
            f"({blocks.name} {listing(blocks.levels[lost.block])}).",
            urgent=is_much(people, people + plan.layout.people.sum()),
        )


def note_fixed_effects(plan: Plan, notes: Notes) -> None:
    if plan.method.fixed_effects:
        notes.add(
            Kind.ASSUMPTION,
            "Fixed effects weight the blocks by precision, not by size. If effects and "
            "assignment rates both differ by block, this is not the average effect.",
        )


def small_sample_advice(design: Blocked) -> Advice:
    """It goes with neither of the design-based variance's options."""
    remedy: dict[str, object] = {"variance": "small_sample"}
    if design.sizes == "actual" and not design.subgroup_correction:
        return Advice('Use variance="small_sample".', remedy)
    remedy |= {"sizes": "actual", "probability": None, "subgroup_correction": False}
    return Advice('Use variance="small_sample", without sizes or subgroup_correction.', remedy)
