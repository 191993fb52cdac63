"""What an SBML model says, as equations. A species is in the unit that formulas read it in."""

from dataclasses import dataclass
from typing import NamedTuple

import libsbml
import sympy
from sbmlmath import sbml_math_to_sympy

from aphynity_jax.errors import AphynityError
from aphynity_jax.petab.formulas import TIME, plain

Formulas = dict[str, sympy.Basic]
_CONVERSIONS = ("expandFunctionDefinitions", "promoteLocalParameters")


class Trigger(NamedTuple):
    """
    Attributes:
        rising: Passes up through zero as the event's condition comes true.
        at_start: Whether it fires where that is true from the start.
    """

    rising: sympy.Basic
    changes: Formulas
    at_start: sympy.Basic


@dataclass(frozen=True)
class Equations:
    """
    Attributes:
        initial: The first value of all that no rule gives.
        rules: Those that hold at all times, with each reaction's rate.
        rates: The derivative of all that changes smoothly.
        species: Those that reactions may change, each with the amount in one unit of it.
    """

    initial: Formulas
    rules: Formulas
    rates: Formulas
    events: list[Trigger]
    species: Formulas


def equations_of(document: libsbml.SBMLDocument) -> Equations:
    _refuse_unsupported(document)
    for name in _CONVERSIONS:
        properties = libsbml.ConversionProperties()
        properties.addOption(name, True)
        if document.convert(properties) != libsbml.LIBSBML_OPERATION_SUCCESS:
            raise AphynityError(f"libSBML could not {name} in the model. Validate its file.")
    model = document.getModel()
    initial = {one.getId(): _number(one.getValue()) for one in model.getListOfParameters()}
    initial |= {one.getId(): _number(one.getSize()) for one in model.getListOfCompartments()}
    initial |= {one.getId(): _first_value(one) for one in model.getListOfSpecies()}
    rules, rates = Formulas(), Formulas()
    for rule in model.getListOfRules():
        (rates if rule.isRate() else rules)[rule.getVariable()] = _formula(rule, rule.getVariable())
    flows: Formulas = {}
    for reaction in model.getListOfReactions():
        rules[name := reaction.getId()] = _formula(reaction.getKineticLaw(), name)
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for one in side:
                count = _number(one.getStoichiometry())
                if one.isSetId():
                    initial[one.getId()], count = count, sympy.Symbol(one.getId())
                species = one.getSpecies()
                flows[species] = flows.get(species, 0) + sign * count * sympy.Symbol(name)
    initial |= {
        one.getSymbol(): _formula(one, one.getSymbol())
        for one in model.getListOfInitialAssignments()
    }
    diluted, reacting = {}, Formulas()
    for species in model.getListOfSpecies():
        name, place = species.getId(), species.getCompartment()
        if name not in rules and not species.getHasOnlySubstanceUnits():
            diluted[name] = place
        if name in rules or name in rates:
            continue
        rate = sympy.S.Zero if species.getBoundaryCondition() else flows.get(name, sympy.S.Zero)
        if factor := species.getConversionFactor() or model.getConversionFactor():
            rate *= sympy.Symbol(factor)
        if name in diluted:
            rate = (rate - sympy.Symbol(name) * _growth(place, rules, rates, model)) / sympy.Symbol(
                place
            )
        if not (species.getBoundaryCondition() or species.getConstant()):
            reacting[name] = sympy.Symbol(place) if name in diluted else sympy.S.One
        if rate != 0 or name in reacting:
            rates[name] = rate
    events = [_trigger(event, diluted) for event in model.getListOfEvents()]
    initial = {name: value for name, value in initial.items() if name not in rules}
    return Equations(initial, rules, rates, events, reacting)


def _refuse_unsupported(document: libsbml.SBMLDocument) -> None:
    model = document.getModel()
    if model is None:
        raise AphynityError("The SBML file holds no model. Validate it.")
    reactions, events = model.getListOfReactions(), model.getListOfEvents()
    references = [
        one for r in reactions for one in (*r.getListOfReactants(), *r.getListOfProducts())
    ]
    plugins = [document.getPlugin(i).getPackageName() for i in range(document.getNumPlugins())]
    found = {
        "algebraic rules": any(rule.isAlgebraic() for rule in model.getListOfRules()),
        "fast reactions": any(one.isSetFast() and one.getFast() for one in reactions),
        "reactions without a kinetic law": not all(one.isSetKineticLaw() for one in reactions),
        "stoichiometryMath": any(one.isSetStoichiometryMath() for one in references),
        "events with a delay": any(one.isSetDelay() for one in events),
        "events with a priority": any(one.isSetPriority() for one in events),
    }
    found |= {
        f"the package {name}": True for name in plugins if name in ("comp", "fbc", "qual", "multi")
    }
    if names := [name for name, used in found.items() if used]:
        raise AphynityError(
            f"The model has {' and '.join(names)}, which is not supported. Write it without."
        )


def _formula(element: libsbml.SBase, name: str) -> sympy.Basic:
    try:
        found = sbml_math_to_sympy(element, ignore_units=True)
    except (NotImplementedError, ValueError, TypeError) as error:
        raise AphynityError(f"The formula for {name} cannot be read: {error}") from error
    return plain(found, f"The formula for {name}")


def _number(value: float) -> sympy.Basic:
    return sympy.Float(value)


def _first_value(species: libsbml.Species) -> sympy.Basic:
    volume, amounts = sympy.Symbol(species.getCompartment()), species.getHasOnlySubstanceUnits()
    if species.isSetInitialAmount():
        return _number(species.getInitialAmount()) / (1 if amounts else volume)
    return _number(species.getInitialConcentration()) * (volume if amounts else 1)


def _growth(
    compartment: str, rules: Formulas, rates: Formulas, model: libsbml.Model
) -> sympy.Basic:
    """Of its size."""
    if compartment not in rules:
        return rates.get(compartment, sympy.S.Zero)
    for symbol in rules[compartment].free_symbols:
        if symbol == TIME or not model.getElementBySId(symbol.name).getConstant():
            raise AphynityError(
                f"An assignment rule changes the size of {compartment} over time, which is not "
                "supported. Give it a rate rule."
            )
    return sympy.S.Zero


def _trigger(event: libsbml.Event, diluted: dict[str, str]) -> Trigger:
    name, trigger = f"the event {event.getId()}", event.getTrigger()
    changes = {one.getVariable(): _formula(one, name) for one in event.getListOfEventAssignments()}
    for species, place in diluted.items():
        if place in changes:
            # The amount is kept.
            changes[species] = (
                changes.get(species, sympy.Symbol(species)) * sympy.Symbol(place) / changes[place]
            )
    condition = _formula(trigger, name)
    return Trigger(
        _rising(condition, name), changes, sympy.false if trigger.getInitialValue() else condition
    )


def _rising(condition: sympy.Basic, name: str) -> sympy.Basic:
    if isinstance(condition, sympy.And | sympy.Or):
        either = sympy.Min if isinstance(condition, sympy.And) else sympy.Max
        return either(*(_rising(one, name) for one in condition.args), evaluate=False)
    if not hasattr(condition, "gts"):
        raise AphynityError(f"The trigger of {name} is not supported. Write it with <, >, and, or.")
    return condition.gts - condition.lts
