"""The facts of stored spectra whose files do not hold them, as those of format 1 do not."""

import json
from collections.abc import Iterable

from edges_archive.analysis import Facts
from edges_archive.analysis.pipeline._definition import (
    SELECT,
    Settings,
    Step,
    collecting_warnings,
    facts_of_reading,
    known_step,
)
from edges_archive.analysis.pipeline._planning import Plan
from edges_archive.store._journal import Product, Reading, State, StepRecord


def facts_by_step(plan: Plan, selected: Iterable[Reading]) -> dict[str, Facts]:
    """Return the facts of the spectra that leave each step of a plan, and its selection."""
    first = next(iter(selected), None)
    facts = facts_of_reading(first) if first else Facts()
    found = {SELECT: facts}
    for node in plan.nodes:
        if node.step.takes_spectra:
            facts = found[node.name] = _after(node.step, node.settings, facts)
    return found


def facts_from_lineage(state: State, product: Product) -> Facts:
    """Return the facts of a product's spectra, from the steps and the file behind it."""
    # A product's spectra come from its first input.
    chain = [product]
    seen = {product.product_id}
    while chain[-1].inputs and (source := chain[-1].inputs[0]) in state.products:
        if source in seen:  # only in a forged journal
            return Facts()
        seen.add(source)
        chain.append(state.products[source])
    files = [state.files[one] for one in chain[-1].inputs if one in state.files]
    facts = facts_of_reading(files[0]) if files else Facts()
    for link in reversed(chain):
        facts = _after_record(state.steps[link.step_id], facts)
    return facts


def _after_record(record: StepRecord, facts: Facts) -> Facts:
    step = known_step(record.function)
    if step is None or not step.takes_spectra:
        return facts
    try:
        with collecting_warnings():
            settings = step.checked(json.loads(record.settings))
    except ValueError:
        return Facts(corrections=facts.corrections)
    return _after(step, settings, facts)


def _after(step: Step, settings: Settings, facts: Facts) -> Facts:
    try:
        with collecting_warnings():
            return step.facts_after(facts, settings)
    except ValueError:
        # An earlier version of the program ran what is refused today.
        return facts
