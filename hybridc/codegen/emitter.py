"""C for the sums, products and solves of the local algebra."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace

from hybridc.codegen.inputs import TURNS, InputLists
from hybridc.codegen.scalars import ScalarPrinter
from hybridc.codegen.sizes import Size, count_of, extent
from hybridc.codegen.storage import Buffers, Place
from hybridc.codegen.syntax import CBlock, Parameter, call
from hybridc.codegen.unit import Unit
from hybridc.ir import matrices as m
from hybridc.ir.algebra import is_symmetric
from hybridc.ir.matrices import FIRST, Box, Interval, Matrix
from hybridc.ir.schedule import Schedule, overlap
from hybridc.ir.sites import Loops, Site
from hybridc.language import scalars as s
from hybridc.language.scalars import ONE, Scalar

_WORTH_MIRRORING = 8  # rows; below this, half a product saves less than the copy costs


class Emitter:
    """Writes the body of one kernel's loop over vectors of items. `hot` kernels get specialised products."""

    def __init__(self, unit: Unit, schedule: Schedule, inputs: InputLists, hot: bool) -> None:
        self.unit, self.schedule, self.hot = unit, schedule, hot
        self.inputs, self.workspace = inputs, Buffers()
        self.prologue: dict[str, list[str]] = {}  # what fills a buffer once, before the first items
        self.block = self.batch = CBlock("for (int64_t first = call->begin; first < call->end; first += HC_LANES)")
        self.scalar = ScalarPrinter(self.inputs, self.batch, self._first_entry)
        self._tables, self.table_size = CBlock(), Size()
        self.places: dict[Matrix, Place] = {}
        self.flops, self._loops = Size(), tuple[Site, ...]()

    def count(self, flops: Size | float) -> None:
        turns = count_of(self._loops[0] if self._loops else None)
        if len(self._loops) > 1:  # an edge bounds two facets and has two ends; the other pairs are no useful work
            turns = count_of(next((site for site in self._loops if site.kind == "edge"), self._loops[0])) * 2
        self.flops += turns * flops

    @contextmanager
    def _inside(self, block: CBlock) -> Iterator[None]:
        outer, self.block = self.block, block
        yield
        outer.add(block)
        self.block = outer

    @contextmanager
    def filling_tables(self) -> Iterator[None]:
        """What is written here is skipped once the runtime holds the tables, so nothing may be hoisted out of it."""
        batch, scalar = self.batch, self.scalar
        self.batch = self.block = CBlock("if (!call->tables_filled)")
        self.scalar = ScalarPrinter(self.inputs, self.batch, self._first_entry)
        batch.add(self._tables)
        yield
        batch.add(*[self.batch] * bool(self.batch.body))
        scalar.has_roots |= self.scalar.has_roots
        self.batch, self.block, self.scalar = batch, batch, scalar

    def keep(self, name: str, size: Size) -> None:
        self._tables.add(f"vec *const {name} = tables + {self.table_size};".replace(" + 0;", ";"))
        self.table_size += size

    def only_if(self, condition: str) -> AbstractContextManager[None]:
        return self._inside(CBlock(f"if ({condition})")) if condition else nullcontext()

    @contextmanager
    def over(self, *sites: Site) -> Iterator[None]:
        """Inside the loops over these sites' entities. An inner one visits only those that bound the outer one's."""
        loops: Loops = tuple(site for site in sites if site.is_loop)
        if not loops:
            yield
            return
        site, index = loops[0], TURNS[loops[0].kind]
        self.inputs.entity(site)  # the count comes with the entities
        block = CBlock(f"for (int {index} = 0; {index} < {count_of(site)}; {index}++)")
        if self._loops:
            block.add(f"if (!hc_any({self.inputs.incidence(site, self._loops[-1])} != 0)) continue;")
        self._loops += (site,)
        with self._inside(block), self.scalar.inside(block, site.loop_traits), self.over(*loops[1:]):
            yield
        self._loops = self._loops[:-1]

    @contextmanager
    def scratch(self, size: Size | int) -> Iterator[str]:
        buffer = self.workspace.take(size)
        yield buffer
        self.workspace.release(buffer)

    def fail_unless_all_lanes(self, expression: str, status: str, operator: int = 0) -> None:
        self.block.add(f"if ((lane = {expression}) >= 0) return hc_fail(call, {status}, first, lane, {operator});")

    def place_of(self, matrix: Matrix) -> Place:
        return self.places[matrix.base].seen_through(matrix) if isinstance(matrix, m.View) else self.places[matrix]

    def _first_entry(self, column: Matrix) -> str:
        if not overlap(column.box, (FIRST, FIRST)):
            return "hc_splat(0)"
        if isinstance(column.base if isinstance(column, m.View) else column, m.Identity):
            return "hc_splat(1)"
        return f"*({self.place_of(column).pointer((FIRST, FIRST))})"

    def assign(self, matrix: Matrix, box: Box, place: Place) -> None:
        """Fill a packed place with a window of a matrix."""
        terms: list[tuple[Scalar, Matrix]] = [(ONE, matrix)]
        if isinstance(matrix, m.MatrixSum) and matrix not in self.places:
            terms = sorted(matrix.terms, key=lambda term: not self._overwrites(term[1], box))
        if not self._overwrites(terms[0][1], box):
            self.block.add(call("hc_clear", extent(box[0]) * extent(box[1]), place.pointer(box)) + ";")
        for index, (scale, term) in enumerate(terms):
            self.add(term, box, place, scale, overwrite=not index and self._overwrites(term, box))

    def _overwrites(self, matrix: Matrix, box: Box) -> bool:
        """Whether one pass writes the whole box, so that it need not be cleared."""
        base = matrix.base if isinstance(matrix, m.View) else matrix
        return overlap(matrix.box, box) == box and (base in self.places or isinstance(base, m.MatrixProduct))

    def add(self, matrix: Matrix, wanted: Box, place: Place, scale: Scalar = ONE, overwrite: bool = False) -> None:
        """place += scale * matrix, within a window."""
        box = overlap(matrix.box, wanted)
        if box is None:
            return
        if isinstance(matrix, m.View):
            self.add(matrix.base, matrix.in_base(box), place.for_base_of(matrix), scale, overwrite)
        elif matrix in self.places or isinstance(matrix, m.WeightedMass):
            with self.operand(matrix, box) as source:
                self._copy(source, box, place, scale, overwrite)
        elif isinstance(matrix, m.MatrixSum):
            for own_scale, term in matrix.terms:
                self.add(term, box, place, s.multiply(scale, own_scale))
        elif isinstance(matrix, m.MatrixProduct):
            self._multiply(matrix, box, place, scale, overwrite)
        elif isinstance(matrix, m.OverEntities):
            half = place.half if bool(matrix.height) == bool(matrix.width) else None
            index = Size.of(TURNS[matrix.site.kind])
            turn = replace(place, half=half).moved(index * matrix.height, index * matrix.width)
            with self.over(matrix.site):
                self.add(
                    matrix.operand,
                    (Interval(0, matrix.height) or box[0], Interval(0, matrix.width) or box[1]),
                    turn,
                    scale,
                )
        elif diagonal := box[0] & box[1]:
            arguments = (
                extent(diagonal),
                self.scalar(scale),
                place.pointer((diagonal, diagonal)),
                place.down + place.across,
            )
            self.block.add(call("hc_add_diagonal", *arguments) + ";")

    @contextmanager
    def operand(self, matrix: Matrix, box: Box) -> Iterator[Place]:
        """Where to read a window. What is not stored is computed here, and lives as long as the block."""
        if isinstance(matrix, m.View):
            with self.operand(matrix.base, matrix.in_base(box)) as place:
                yield place.seen_through(matrix)
        elif matrix in self.places:
            yield self.places[matrix]
        else:
            box = self.schedule.needed[matrix]
            with self.scratch(extent(box[0]) * extent(box[1])) as buffer:
                place = Place.packed(buffer, box)
                self.compute(matrix, box, place)
                yield place

    def compute(self, matrix: Matrix, box: Box, place: Place) -> None:
        if isinstance(matrix, m.WeightedMass):
            site, moments = matrix.moments.rule.site, self.places[matrix.moments].pointer((FIRST, FIRST))
            table = self.unit.monomial_table(site, max(box[0].hi, box[1].hi))
            arguments = Parameter("const vec *moments", moments), Parameter("vec *mass", place.pointer(box))
            self.block.add(
                self.unit.specialise("void", "hc_weighted_mass", box[0].hi, box[1].hi, table, *arguments, sizes=2) + ";"
            )
        elif isinstance(matrix, m.CurrentRows):
            every = matrix.operand
            assert every.rows.per is not None
            with self.operand(every, every.box) as source:
                own = source.moved(Size.of(TURNS[every.rows.per.kind]) * every.rows.hi, 0)
                self._copy(own, box, place, ONE, overwrite=True)
        elif box[0] == box[1] and len(box[0]) >= _WORTH_MIRRORING and is_symmetric(matrix):
            self.assign(matrix, box, replace(place, half=(1, 0)))
            self.block.add(call("hc_mirror", extent(box[0]), place.pointer(box)) + ";")
        else:
            self.assign(matrix, box, place)

    def _copy(self, source: Place, box: Box, place: Place, scale: Scalar, overwrite: bool) -> None:
        if place.across.constant != 1:
            source, box, place = source.transposed(), (box[1], box[0]), place.transposed()
        rows, columns = extent(box[0]), extent(box[1])
        reading = Parameter("const vec *a", source.pointer(box)), source.down, source.across
        writing = Parameter("vec *c", place.pointer(box)), place.down, place.across, place.diagonal(box)
        arguments = rows, columns, int(not overwrite), Parameter("vec scale", self.scalar(scale)), *reading, *writing
        self.block.add(self.unit.specialise("void", "hc_add", *arguments, sizes=2) + ";")
        self.count(rows * columns * (1 if place.diagonal(box) != "HC_FULL" or overwrite else 2))

    def _multiply(self, product: m.MatrixProduct, box: Box, place: Place, scale: Scalar, overwrite: bool) -> None:
        inner = product.left.columns
        with self.operand(product.left, (box[0], inner)) as a, self.operand(product.right, (inner, box[1])) as b:
            if place.across.constant != 1:
                a, b, box, place = b.transposed(), a.transposed(), (box[1], box[0]), place.transposed()
            sizes = extent(box[0]), extent(box[1]), extent(inner)
            arguments = (
                *sizes,
                int(not overwrite),
                Parameter("vec scale", self.scalar(scale)),
                *(Parameter("const vec *a", a.pointer((box[0], inner))), a.down, a.across),
                *(Parameter("const vec *b", b.pointer((inner, box[1]))), b.down, b.across),
                *(Parameter("vec *c", place.pointer(box)), place.down, place.across, place.diagonal(box)),
            )
            self.block.add(self.unit.multiply(arguments, self.hot) + ";")
            self.count(sizes[0] * sizes[1] * sizes[2] * (2 if place.diagonal(box) == "HC_FULL" else 1))
