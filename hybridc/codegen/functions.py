"""One kernel as a C function, with the description that the runtime needs to call it."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

from hybridc.codegen.emitter import Emitter
from hybridc.codegen.inputs import C_KINDS, CELLS, TURNS, InputLists
from hybridc.codegen.names import Lines, Names, dofs_name
from hybridc.codegen.presence import Flags, Presence, any_of
from hybridc.codegen.sizes import Size, count_of, extent
from hybridc.codegen.steps import emit_step
from hybridc.codegen.storage import Place
from hybridc.codegen.syntax import CBlock, Parameter, call, comment
from hybridc.codegen.unit import Unit
from hybridc.ir.kernels import Export, KernelPlan
from hybridc.ir.matrices import FIRST, Dofs, Interval, Matrix, Present
from hybridc.ir.schedule import Schedule, Step
from hybridc.ir.sites import Site, loops_of
from hybridc.language.terminals import Unknown
from hybridc_runtime.entities import LOOPED_KINDS


def prototype(kernel: KernelPlan) -> str:
    return f"int hc_kernel_{kernel.name}(hc_call *call)"


@dataclass(frozen=True)
class _Root:
    """A matrix that the kernel delivers, if the fields of its rows and columns are present."""

    matrix: Matrix
    name: str
    flags: Flags = frozenset()


class KernelFunction:
    def __init__(self, unit: Unit, kernel: KernelPlan, lines: Lines, states: list[str]) -> None:
        self.kernel, self.lines, self.presence = kernel, lines, Presence(kernel.layout)
        loops = loops_of(kernel.export.site.loop_traits) if kernel.export else ()
        self.schedule = Schedule(replace(unit.bases, curved=kernel.curved), kernel.roots, loops)
        self.out = Emitter(unit, self.schedule, InputLists(states, kernel.curved), hot=kernel.export is None)
        self.offsets: dict[Dofs, Size] = {}
        self.size = Size()
        for dofs in kernel.layout:
            self.offsets[dofs], self.size = self.size, self.size + self.presence.size(dofs)
        self.condensed = sum(map(self.presence.size, kernel.layout[: kernel.condensed]), Size())
        roots = self._roots()
        self.names = Names(self.schedule, ((root.matrix, root.name) for root in roots))
        self._wanted_for: dict[Step, set[Flags]] = defaultdict(set)
        for root in roots:
            for step in self.schedule.steps_for(root.matrix):
                self._wanted_for[step].add(root.flags)
        self._needs_to_fill: dict[int, set[str]] = {}  # of the geometry, by side
        self._done: set[Step] = set()
        self._buffers: dict[Step, list[str]] = {}
        self._readers = Counter(step for root in kernel.roots for step in self.schedule.inputs_of_root(root))
        self._readers.update(read for step in self._wanted_for for read in self.schedule.inputs_of_step(step))
        self._emit_body()

    def _roots(self) -> list[_Root]:
        kernel, flags = self.kernel, self.presence.flags
        roots = [
            _Root(block, f"{a.unknown.name}_{b.unknown.name}", flags(a, b)) for (a, b), block in kernel.blocks.items()
        ]
        roots += (_Root(block, f"{a.unknown.name}_load", flags(a)) for a, block in (kernel.vector or {}).items())
        return roots + [_Root(matrix, "result") for matrix in kernel.roots[len(roots) :]]

    def _emit_body(self) -> None:
        kernel, out = self.kernel, self.out
        for second in sorted({step[0].second for step in self._wanted_for if isinstance(step[0], Present)}):
            name = "second" if second else "state"
            out.batch.add(call(f"hc_gather_{name}", "call", "first", out.workspace.take(self.size, name)) + ";")
        if kernel.matrix is not None:
            self._emit_matrix()
        elif kernel.vector is not None:
            self._emit_tables()
        if kernel.vector is not None:
            self._emit_vector(kernel.vector)
        if kernel.export is not None and kernel.export.length:
            self._emit_root(kernel.export.column, comment("The result"), partial(self._emit_export, kernel.export))
        for update in kernel.updates:
            self._emit_steps(self.schedule.steps_for(update))

    def _emit_tables(self) -> None:
        """A vector's kernel may run many times, so what depends on the mesh alone comes first and can be kept."""
        schedule, inputs = self.schedule, self.out.inputs
        fixed = dict.fromkeys(step for step in self._wanted_for if schedule.is_fixed(step))
        kept = {step for root in self.kernel.roots for step in schedule.inputs_of_root(root)}
        kept |= {read for step in self._wanted_for if step not in fixed for read in schedule.inputs_of_step(step)}
        with self.out.filling_tables():
            self._emit_steps(fixed, kept)
        self._needs_to_fill = {side: needs.copy() for side, needs in inputs.needs.items()}
        inputs.needs.clear()

    def _emit_steps(self, steps: Iterable[Step], kept: Container[Step] = ()) -> None:
        for step in (step for step in steps if step not in self._done):
            self._done.add(step)
            first = step[0]
            if isinstance(first, Present):
                self._place_values(first)
                continue
            title = comment(self.names.title(first), self.lines.of_operator(self.names.operator(first)))
            condition = any_of(self._wanted_for[step])
            self._buffers[step] = emit_step(self.out, step, title, self.names.identifier, condition, step in kept)
            self._release(self.schedule.inputs_of_step(step))

    def _place_values(self, values: Present) -> None:
        out, dofs = self.out, replace(values.dofs, current=False)
        name, start = self.names.identifier(values), f"{'second' if values.second else 'state'} + {self.offsets[dofs]}"
        if absent := any_of([self.presence.flags(dofs)]):
            zeros = out.workspace.take(extent(dofs.span), f"no_{name}")
            out.prologue[zeros] = [call("hc_clear", extent(dofs.span), zeros) + ";"]
            start = f"{absent} ? {start} : {zeros}"
        out.batch.add(f"const vec *const {name} = {start.removesuffix(' + 0')};")
        turn = Size.of(TURNS[dofs.site.kind]) * dofs.size if values.dofs.current else 0
        out.places[values] = Place.packed(name, values.box, turn)

    def _emit_root(self, root: Matrix, title: str, emit: Callable[[], None], *blocks: Dofs) -> None:
        self._emit_steps(self.schedule.steps_for(root))
        self.out.batch.add(title)
        with self.out.only_if(any_of([self.presence.flags(*blocks)])):
            emit()
        self._release(self.schedule.inputs_of_root(root))

    def _release(self, read: list[Step]) -> None:
        for step in read:
            self._readers[step] -= 1
            for buffer in self._buffers.get(step, []) if not self._readers[step] else []:
                self.out.workspace.release(buffer)

    def _check(self, statement: str) -> None:
        self.out.block.add(f"if ((status = {statement})) return status;")

    def _emit_matrix(self) -> None:
        out, size, symmetric = self.out, self.size, self.kernel.symmetric
        local = Place(out.workspace.take(size * size, "matrix"), Size(), size)
        out.batch.add(call("hc_clear", size * size, "matrix") + ";")
        for (row, column), block in self.kernel.blocks.items():
            place = replace(local, half=(1, 0) if symmetric and row == column else None)
            place = place.moved(self.offsets[row], self.offsets[column])
            title = comment(f"Matrix block {dofs_name(row)}, {dofs_name(column)}", self.lines.of_block(row, column))
            self._emit_root(block, title, partial(out.add, block, block.box, place), row, column)
        out.batch.add(comment("Condense, unless the solver keeps all unknowns or must pivot, and add to the matrix"))
        condensed = self.kernel.layout[: self.kernel.condensed]
        for dofs in (dofs for dofs in condensed if dofs.size > 1):
            lost = call("hc_lost_mode", self.offsets[dofs], self.presence.size(dofs), size, "matrix")
            out.fail_unless_all_lanes(f"call->group->condensed ? {lost} : -1", "HC_SINGULAR_BLOCK")
        trusted = "1"
        if condensed:
            arguments = self.condensed, size, int(symmetric), Parameter("vec *a", "matrix")
            eliminate = out.unit.specialise("int", "hc_eliminate", *arguments, sizes=1)
            fields = (list(run) for _, run in groupby(condensed, lambda dofs: dofs.unknown))
            faint = [
                call(
                    "!hc_has_faint_diagonal",
                    self.offsets[run[0]],
                    sum(map(self.presence.size, run), Size()),
                    size,
                    "matrix",
                )
                for run in fields
            ]
            trusted = f"!call->group->condensed || call->pivoting || ({' && '.join([*faint, eliminate])})"
            n, whole = sum(dofs.size for dofs in condensed), sum((extent(d.span) for d in self.kernel.layout), Size())
            out.count((whole * (whole - n) * n + n**3 / 3) * (1 if symmetric else 2))
        with out.scratch(3 * size) as scratch:
            self._check(call("hc_finish_matrix", "call", "first", trusted, "matrix", scratch))

    def _emit_vector(self, blocks: dict[Dofs, Matrix]) -> None:
        out = self.out
        local = Place(out.workspace.take(self.size, "vector"), Size(), Size.of(1))
        out.batch.add(call("hc_clear", self.size, "vector") + ";")
        for dofs, block in blocks.items():
            place = local.moved(self.offsets[dofs], 0)
            title = comment(f"Vector block {dofs_name(dofs)}", self.lines.of_block(dofs))
            self._emit_root(block, title, partial(out.add, block, block.box, place), dofs)
        self._check(call("hc_finish_vector", "call", "first", "vector"))

    def _emit_export(self, export: Export) -> None:
        box = Interval(0, export.length), FIRST
        with self.out.scratch(export.length) as buffer, self.out.over(export.site):
            self.out.assign(export.column, box, Place.packed(buffer, box))
            turn = TURNS[export.site.kind] if export.site.is_loop else 0
            self._check(call("hc_export", "call", "first", count_of(export.site), turn, export.length, buffer))

    def definition(self) -> CBlock:
        out, sides = self.out, sorted({*self.out.inputs.needs, *self._needs_to_fill})
        batch = CBlock(out.batch.header, [call("hc_place_cell", "call", "first", f"&{CELLS[i]}") + ";" for i in sides])
        if out.table_size.terms:
            own = out.workspace.take(out.table_size, "own_tables")
            batch.add(f"vec *const tables = {call('hc_tables', 'call', 'first', out.table_size, own)};")
        batch.add(*out.batch.body)
        words = set(re.findall(r"\w+", re.sub(r"/\*.*|->\w+", "", str(batch))))
        setup = CBlock("", ["int64_t used = 0;"])
        for side in sides:
            needs = " | ".join(sorted(out.inputs.needs[side])) or "0"
            if more := self._needs_to_fill.get(side, set()) - out.inputs.needs[side]:
                needs += f" | (call->tables_filled ? 0 : {' | '.join(sorted(more))})"
            setup.add(
                f"hc_cell {CELLS[side]};",
                call("hc_reserve_cell", "call", "&used", side, needs, f"&{CELLS[side]}") + ";",
            )
        buffers = {name: size for name, size in out.workspace.sizes.items() if name in words}
        setup.add(*(f"vec *const {name} = hc_reserve(call, &used, {size});" for name, size in buffers.items()))
        setup.add("if (hc_lacks_workspace(call, used)) return HC_NEEDS_WORKSPACE;")
        setup.add(*(line for name in buffers for line in out.prologue.get(name, ())))
        words |= {name for size in buffers.values() for names, _ in size.terms for name in names}
        function = CBlock(prototype(self.kernel))
        for site in (Site(kind, side) for side in (0, 1) for kind in LOOPED_KINDS):
            if str(count_of(site)) in words:
                function.add(f"const int {count_of(site)} = call->group->counts[{site.side}][{C_KINDS[site.kind]}];")
        function.add(*(line for name, line in self.presence.definitions.items() if name in words))
        function.add(*(f"int {name};" for name in ("lane", "status") if name in words))
        function.add(setup, batch, "return HC_OK;")
        return CBlock("", [comment(self.kernel.purpose), function, ""])

    def description(self) -> dict[str, Any]:
        """A manifest.KernelEntry."""
        kernel, inputs = self.kernel, self.out.inputs
        place = {dofs: index for index, dofs in enumerate(kernel.layout)}
        fields = ((dofs.unknown, dofs) for dofs in kernel.layout)
        return {
            "interface": kernel.interface,
            "layout": [[u.index, dofs.component, asdict(dofs.site)] for u, dofs in fields if isinstance(u, Unknown)],
            "condensed": kernel.condensed,
            "symmetric": kernel.symmetric,
            "blocks": None if kernel.matrix is None else sorted([place[a], place[b]] for a, b in kernel.matrix),
            "export": kernel.export and {"length": kernel.export.length, "site": asdict(kernel.export.site)},
            "support": None if kernel.support is None else [asdict(mask) for mask in kernel.support],
            "needs": sorted(set().union(*inputs.needs.values(), *self._needs_to_fill.values())),
            "flops": [[list(names), factor] for names, factor in self.out.flops.terms],
            "tables": [[list(names), factor] for names, factor in self.out.table_size.terms],
            "roots": self.out.scalar.has_roots,
            **inputs.lists,
        }
