"""What the kernels of one form share: specialised functions and tables of monomials."""

from __future__ import annotations

from hybridc.codegen.syntax import CBlock, Parameter, Specialisations, array, call, comment
from hybridc.ir.bases import Bases
from hybridc.ir.matrices import Interval
from hybridc.ir.sites import Site
from hybridc_runtime import monomials
from hybridc_runtime.entities import entity_dimension

# Each specialised product costs compile time, so a form with very many falls back on the general routine.
_SPECIALISED_PRODUCTS = 120
# Entries of a right factor that outgrows the cache. The general routine works in blocks, and is then the faster one.
_LARGE_FACTOR = 2000


class Unit:
    def __init__(self, dim: int, state_sizes: dict[str, int]) -> None:
        self.bases, self.state_sizes = Bases(dim), state_sizes
        self._functions = Specialisations()
        self._table_degrees: dict[int, int] = {}
        self._products: set[str] = set()
        self.specialise = self._functions.call

    def dimension(self, site: Site) -> int:
        return entity_dimension(site.kind, self.bases.dim)

    def monomial_table(self, site: Site, count: int) -> str:
        """A table that covers products among the first `count` monomials."""
        dimension, degree = self.dimension(site), self.bases.degree(site, Interval(0, count))
        self._table_degrees[dimension] = max(self._table_degrees.get(dimension, 1), degree)
        return f"&monomials_{dimension}d"

    def multiply(self, arguments: tuple, hot: bool) -> str:
        """A call with the arguments of hc_multiply."""
        rows, columns, inner = (size.typical() for size in arguments[:3])
        is_large = rows >= 6 and inner * columns > _LARGE_FACTOR
        if hot and not is_large and len(self._products) < _SPECIALISED_PRODUCTS:
            statement = self.specialise("void", "hc_multiply_inline", *arguments, sizes=3)
            self._products.add(statement.partition("(")[0])
            return statement
        return call("hc_multiply", *(a.value if isinstance(a, Parameter) else a for a in arguments))

    def declarations(self) -> CBlock:
        return self._functions.declarations

    def definitions(self) -> CBlock:
        block = CBlock()
        for dimension, degree in sorted(self._table_degrees.items()):
            factors = monomials.exponents(dimension, degree)
            index = {powers: i for i, powers in enumerate(monomials.exponents(dimension, 2 * degree))}
            products = [index[tuple(map(sum, zip(a, b)))] for a in factors for b in factors]
            block.add(
                comment(f"The monomials up to degree {degree} in {dimension} variables."),
                array(f"uint16_t products_{dimension}d", products),
                array(f"uint8_t powers_{dimension}d", [power for powers in factors for power in powers] or [0]),
                f"static const hc_monomial_table monomials_{dimension}d = "
                f"{{{len(factors)}, products_{dimension}d, powers_{dimension}d}};",
                "",
            )
        block.add(self._functions.definitions)
        return block
