"""Everything public is documented, and every example in its docstring gives what it shows."""

import doctest
import inspect
import re
from copy import deepcopy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import skdelta
from skdelta.backtesting import Backtest

REFERENCE = Path(__file__).parents[1] / "docs" / "reference.md"
PUBLIC = [*(getattr(skdelta, name) for name in skdelta.__all__), Backtest]
METHODS = {
    method: None
    for owner in filter(inspect.isclass, PUBLIC)
    for name, method in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_") and method.__module__.startswith("skdelta")
}


@pytest.fixture(scope="module")
def names():
    """Run the code that the reference's examples assume, and return the names that it defines."""
    code = re.findall(r"```python\n(.*?)```", REFERENCE.read_text("utf-8"), re.DOTALL)[0]
    namespace = {}
    exec(code, namespace)
    return {name: value for name, value in namespace.items() if name != "__builtins__"}


@pytest.mark.parametrize("documented", [*PUBLIC, *METHODS], ids=lambda x: x.__qualname__)
@pytest.mark.slow
def test_a_docstring_names_every_parameter_and_its_example_holds(
    documented, names, tmp_path, monkeypatch
):
    text = inspect.getdoc(documented)
    sections = dict(re.findall(r"^(\w+)\n-+\n(.*?)(?=^\w+\n---|\Z)", text, re.M | re.DOTALL))
    if documented is not Backtest:  # Users never construct one.
        described = re.findall(r"^\**(\w+(?:, \w+)*)", sections.get("Parameters", ""), re.M)
        parameters = set(inspect.signature(documented).parameters) - {"self"}
        assert set(re.findall(r"\w+", " ".join(described))) == parameters
    assert inspect.isclass(documented) or "Returns" in sections
    monkeypatch.chdir(tmp_path)
    scope = {name: x if inspect.ismodule(x) else deepcopy(x) for name, x in names.items()}
    example = doctest.DocTestParser().get_doctest(sections["Examples"], scope, "example", None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted > failed == 0
