"""Every public name and method says what it is."""

import inspect
from functools import cached_property

import hybridc as hc


def public_things():
    pending = [(name, getattr(hc, name)) for name in hc.__all__]
    for name, thing in pending:
        yield name, thing
        if inspect.ismodule(thing):
            pending += [(f"{name}.{member}", getattr(thing, member)) for member in thing.__all__]
        elif not inspect.isroutine(thing):
            for base in (thing if inspect.isclass(thing) else type(thing)).__mro__:
                for member, value in vars(base).items() if base.__module__.startswith("hybridc") else ():
                    is_method = inspect.isroutine(value) or isinstance(value, (property, cached_property))
                    if is_method and not member.startswith("_"):
                        yield f"{base.__name__}.{member}", getattr(base, member)


def has_docstring(thing):
    if not inspect.isclass(thing):
        return bool(inspect.getdoc(thing))
    # A class does not count its base's, nor the signature that dataclasses fill in.
    return not (vars(thing).get("__doc__") or f"{thing.__name__}(").startswith(f"{thing.__name__}(")


def test_every_public_name_and_method_has_a_docstring():
    assert sorted({name for name, thing in public_things() if not has_docstring(thing)}) == []
