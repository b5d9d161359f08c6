"""Random forms against a dense NumPy evaluation. HYBRIDC_TEST_SEEDS=100:400 runs a range of other seeds."""

import os

import pytest
from properties.comparison import Comparison
from properties.dense_meshes import random_mesh
from properties.random_extensions import Extensions
from properties.random_problems import random_eigenproblem, random_recipe

import hybridc as hc

pytestmark = pytest.mark.usefixtures("quick_builds")
TOLERANCE = 2e-9
LIMITS = ("second derivative of a local operator", 'from the "-" side of dS')


def seeds(*chosen):
    wanted = os.environ.get("HYBRIDC_TEST_SEEDS")
    return range(*map(int, wanted.split(":"))) if wanted else chosen


@pytest.mark.parametrize("seed", seeds(0, 26, 70, 104, 127, 133, 135))
def test_a_random_problem_agrees_with_the_dense_evaluation(seed):
    check(random_recipe(seed), seed)


@pytest.mark.parametrize("seed", seeds(0, 1, 2, 3, 93))
def test_so_does_one_with_calculus_on_facets_special_spaces_or_complex_numbers(seed):
    check(random_recipe(seed, Extensions), seed)


def check(recipe, seed):
    for simplices in (False, True):
        try:
            comparison = Comparison(recipe, random_mesh(recipe.dim, seed, simplices), seed)
            hc.compile(comparison.problem)
        except hc.FormError as error:
            if any(limit in str(error) for limit in LIMITS):
                pytest.skip("a stated limit of the language")
            raise
        # The two sides use different rules, so what is no polynomial may need a second, finer try.
        for degree in {2: (20, 32), 3: (14, 22)}[recipe.dim]:
            errors = comparison.errors(degree, condense=not simplices)
            if agree := all(error < TOLERANCE for error in errors.values()):
                break
        assert agree, f"{errors}\n{recipe.text}"


@pytest.mark.parametrize("seed", seeds(69, 79))
def test_random_eigenvalues_agree_with_dense_matrices(seed):
    recipe = random_eigenproblem(seed)
    comparison = Comparison(recipe, random_mesh(2, seed), seed)
    assert comparison.eigenvalue_error(4, condense=seed % 3 > 0) < TOLERANCE, recipe.text


@pytest.mark.parametrize("seed", [86])
def test_newton_ends_at_a_root_of_the_dense_residual(seed):
    recipe = random_recipe(seed)
    assert Comparison(recipe, random_mesh(recipe.dim, seed), seed).newton_error(20) < TOLERANCE, recipe.text
