"""The vector sin, cos, exp, ln and pow of the kernels, against the C library in extended precision."""

import platform
from importlib.resources import files

import numpy as np
import pytest

from hybridc_runtime.native import load_library

pytestmark = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs extended precision")
REFERENCES = {"sin": np.sin, "cos": np.cos, "exp": np.exp, "ln": np.log, "sqrt": np.sqrt, "pow": np.power}
SPECIAL = np.array([0, 5e-324, 1e-310, 1e-300, 0.5, 1, 2, 3, 709.7, 710, 745, 746, 1e6, 1e22, 1e308, np.inf, np.nan])
SPECIAL = np.concatenate([SPECIAL, -SPECIAL])
WITHOUT_FUSION = "-DHC_LANES=2 -ffp-contract=off" + " -mno-avx" * (platform.machine() == "x86_64")


@pytest.fixture(scope="module", params=["", WITHOUT_FUSION])
def evaluate(request):
    headers = ("lanes.h", "elementary.h", "hybridc_abi.h")
    sources = {name: (files("hybridc_templates") / name).read_text() for name in headers}
    prototypes = {name: f"void run_{name}(long n, double *a, double *b)" for name in REFERENCES}
    sources["dimension.h"], sources["run.c"] = "#define HC_DIM 2\n", '#include "lanes.h"\n'
    for name, prototype in prototypes.items():
        value = f"hc_{name}(hc_load(a + i){', hc_load(b + i)' * (name == 'pow')})"
        loop = f"for (long i = 0; i < n; i += HC_LANES) {{ vec v = {value}; memcpy(a + i, &v, sizeof v); }}"
        sources["run.c"] += f"HC_EXPORT {prototype} {{ (void)b; {loop} }}\n"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HYBRIDC_CFLAGS", request.param)
        library = load_library(sources, ";".join([*prototypes.values(), ""]))

    def run(name, *arguments):
        a, b = (np.pad(each, (0, 8)) for each in (arguments[0], arguments[-1]))
        getattr(library.lib, f"run_{name}")(len(a) - 8, *(library.ffi.from_buffer("double[]", v) for v in (a, b)))
        return a[:-8]

    return run


def arguments_for(name):
    random, n = np.random.default_rng(0), 200_000
    if name == "pow":
        bases = np.concatenate([np.exp(random.uniform(-740, 709, n)), random.uniform(0, 3, 2 * n)])
        exponents = np.concatenate([random.uniform(-1.1, 1.1, n), random.uniform(-40, 40, n), random.normal(size=n)])
        return np.append(bases, np.repeat(SPECIAL, len(SPECIAL))), np.append(exponents, np.tile(SPECIAL, len(SPECIAL)))
    every_size = np.exp(random.uniform(-745, 709, n)) * random.choice([-1, 1], n)
    near_zeros = np.arange(650_000) * (np.pi / 2) if name in ("sin", "cos") else 1 + random.normal(size=n) * 1e-3
    return (np.concatenate([SPECIAL, every_size, near_zeros, *(random.uniform(-s, s, n) for s in (4, 750, 2e6))]),)


@pytest.mark.parametrize("name", REFERENCES)
def test_within_two_units_in_the_last_place(evaluate, name):
    arguments = arguments_for(name)
    found = evaluate(name, *arguments)
    with np.errstate(all="ignore"):
        exact = REFERENCES[name](*(each.astype(np.longdouble) for each in arguments))
        rounded = exact.astype(float)
    finite = np.isfinite(rounded)
    np.testing.assert_array_equal(found[~finite], rounded[~finite])
    np.testing.assert_array_equal(np.signbit(found[finite]), np.signbit(rounded[finite]))
    assert (np.abs(found[finite] - exact[finite]) / np.spacing(np.abs(rounded[finite]))).max() < 2
