"""The examples in the docstrings, the README and the manual."""

import doctest
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlrn

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = [pytest.mark.x64, pytest.mark.slow]


def check(text, name, names):
    """Run the `>>>` examples in a text, as a user with default promotion would."""
    examples = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    with np.printoptions(precision=3, suppress=True), jax.numpy_dtype_promotion("standard"):
        failed, attempted = runner.run(examples, clear_globs=False)
    assert attempted and not failed
    names.update(examples.globs)


@pytest.mark.parametrize("name", jaxlrn.__all__)
def test_docstring_example(name):
    check(getattr(jaxlrn, name).__doc__, name, {"jnp": jnp, "jaxlrn": jaxlrn})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_has_working_code_and_links(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for kind, code in re.findall(r"```(python|pycon)\n(.*?)```", text, re.DOTALL):
        if kind == "python":
            exec(code, names)
        else:
            check(code, page.name, names)
    for target in re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", text):
        assert (page.parent / target).exists()


def test_the_reference_lists_every_public_name_once():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: jaxlrn\.(.+)$", text, re.MULTILINE)) == sorted(jaxlrn.__all__)
