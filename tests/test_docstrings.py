"""help() is enough: every public name documents its parameters and its result, as numpydoc reads them."""

import dataclasses
import inspect
from functools import cached_property

import pytest
from numpydoc.docscrape import NumpyDocString

import chains
import mrp
from mrp import plots
from mrp.queries.words import FUNCTIONS

CALLED_OFTEN = """load law sweep optimise compare fit_chain fit_law read_chain erlang Model Event Law Solution
MarkovChain ContinuousChain MarkovRenewalProcess Model.solve Model.check Model.compare Model.ask
Model.simulate Model.first_passage Solution.mean Solution.distribution Solution.wait Solution.response
MarkovChain.stationary Law.cdf Law.quantile"""


def public():
    for module in (mrp, chains, plots):
        for exported in module.__all__:
            name, thing = f"plots.{exported}" if module is plots else exported, getattr(module, exported)
            if not callable(thing):
                continue
            yield name, thing
            if inspect.isclass(thing) and not issubclass(thing, BaseException):
                for member in dir(thing):
                    owner = next(kind for kind in thing.__mro__ if member in vars(kind))
                    value = getattr(thing, member)
                    is_ours = owner.__module__.startswith(("mrp.", "chains."))
                    is_code = inspect.isroutine(value) or isinstance(value, property | cached_property)
                    if is_ours and is_code and not member.startswith("_"):
                        yield f"{name}.{member}", value


PUBLIC = dict(public())


def sections(thing):
    return NumpyDocString(inspect.getdoc(thing) or "")


def names_in(*lists):
    return {
        name.strip().lstrip("*") for entries in lists for entry in entries for name in entry.name.split(",")
    }


def faults(thing):
    doc = sections(thing)
    summary = " ".join(doc["Summary"])
    if (
        len(summary.split()) < 3
        or not summary.endswith(".")
        or summary.startswith(("The same", "That of", "As "))
    ):
        yield f"the summary does not stand alone: {summary!r}"
    if isinstance(thing, property | cached_property) or (
        inspect.isclass(thing) and "__init__" not in vars(thing)
    ):
        return
    signature = inspect.signature(thing)
    expected = {name for name in signature.parameters if name != "self" and not name.startswith("_")}
    documented = names_in(doc["Parameters"], doc["Attributes"] if dataclasses.is_dataclass(thing) else [])
    if missing := expected - documented:
        yield f"undocumented parameters: {sorted(missing)}"
    if stray := names_in(doc["Parameters"]) - expected:
        yield f"no such parameters: {sorted(stray)}"
    if not inspect.isclass(thing) and signature.return_annotation is not None and not doc["Returns"]:
        yield "no Returns section"


def test_every_public_name_documents_its_parameters_and_its_result():
    assert len(PUBLIC) > 300
    assert {name: problems for name, thing in PUBLIC.items() if (problems := list(faults(thing)))} == {}


@pytest.mark.parametrize("name", CALLED_OFTEN.split())
def test_what_people_call_often_has_an_example(name):
    assert any(">>>" in line for line in sections(PUBLIC[name])["Examples"])


def test_the_help_of_ask_teaches_every_word_of_a_question():
    assert [word for word in FUNCTIONS if f"``{word}" not in mrp.Model.ask.__doc__] == []
