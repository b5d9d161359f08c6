"""One kernel as a C function, with the description that the runtime needs to call it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from hybridc.codegen.emitter import Emitter
from hybridc.codegen.inputs import C_KINDS, CELLS
from hybridc.codegen.sizes import Size, count_of, extent
from hybridc.codegen.steps import emit_step
from hybridc.codegen.storage import Place
from hybridc.codegen.syntax import Block, Variable, call, comment
from hybridc.codegen.unit import Unit
from hybridc.ir.kernels import Export, Kernel
from hybridc.ir.matrices import FIRST, Dofs, Matrix, Span, State
from hybridc.ir.schedule import Schedule, Step
from hybridc.ir.sites import Site, loop_of
from hybridc_runtime.entities import LOOPED_KINDS


def prototype(kernel: Kernel) -> str:
    return f"int hc_kernel_{kernel.name}(hc_call *call)"


class KernelFunction:
    def __init__(self, unit: Unit, kernel: Kernel) -> None:
        self.kernel = kernel
        loop = loop_of(kernel.export.site.loop_traits) if kernel.export else None
        self.schedule = Schedule(unit.bases, kernel.roots, loop)
        self.out = Emitter(unit, self.schedule, hot=kernel.matrix is not None)
        self.offsets: dict[Dofs, Size] = {}
        self.size = Size()
        for dofs in kernel.layout:
            self.offsets[dofs], self.size = self.size, self.size + extent(dofs.span)
        self.condensed = sum(len(dofs.span) for dofs in kernel.layout[: kernel.condensed])
        self._done: set[Step] = set()
        self._buffers: dict[Step, list[str]] = {}
        steps = dict.fromkeys(step for root in kernel.roots for step in self.schedule.steps_for(root))
        self._readers = Counter(step for root in kernel.roots for step in self.schedule.inputs_of_root(root))
        self._readers.update(read for step in steps for read in self.schedule.inputs_of_step(step))
        self.reads_state = any(isinstance(step[0], State) for step in steps)
        self._emit_body()

    def _emit_body(self) -> None:
        kernel, out = self.kernel, self.out
        if self.reads_state:
            out.batch.add(call("hc_gather_state", "call", "first", out.workspace.take(self.size, "state")) + ";")
        if kernel.matrix is not None:
            self._emit_matrix()
        if kernel.vector is not None:
            self._emit_vector(kernel.vector)
        if kernel.export is not None:
            self._emit_root(kernel.export.column, "The result", partial(self._emit_export, kernel.export))

    def _emit_root(self, root: Matrix, title: str, emit: Callable[[], None]) -> None:
        for step in (step for step in self.schedule.steps_for(root) if step not in self._done):
            self._done.add(step)
            if isinstance(step[0], State):
                dofs = step[0].dofs
                offset = self.offsets[replace(dofs, current=False)] + Size.of("f") * (len(dofs.span) * dofs.current)
                self.out.places[step[0]] = Place.packed("state", step[0].box, offset)
            else:
                self._buffers[step] = emit_step(self.out, step)
                self._release(self.schedule.inputs_of_step(step))
        self.out.batch.add(comment(title))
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
        out, size, n, symmetric = self.out, self.size, self.condensed, self.kernel.symmetric
        local = Place(out.workspace.take(size * size, "matrix"), Size(), size)
        out.batch.add(call("hc_clear", size * size, "matrix") + ";")
        for (row, column), block in self.kernel.blocks.items():
            place = replace(local, half=(1, 0) if symmetric and row == column else None)
            place = place.moved(self.offsets[row], self.offsets[column])
            self._emit_root(
                block, f"Matrix block {_name(row)}, {_name(column)}", partial(out.add, block, block.box, place)
            )
        out.batch.add(comment("Condense, unless the solver keeps all unknowns or must pivot, and add to the matrix"))
        for dofs in (dofs for dofs in self.kernel.layout[: self.kernel.condensed] if len(dofs.span) > 1):
            lost = call("hc_lost_mode", self.offsets[dofs], len(dofs.span), size, "matrix")
            out.fail_unless_all_lanes(f"call->group->condensed ? {lost} : -1", "HC_SINGULAR_BLOCK")
        trusted = "1"
        if n:
            eliminate = out.unit.specialise(
                "int", "hc_eliminate", n, size, int(symmetric), Variable("vec *a", "matrix")
            )
            trusted = f"!call->group->condensed || call->pivoting || {eliminate}"
            out.count((size * (size - n) * n + n**3 / 3) * (1 if symmetric else 2))
        with out.scratch(3 * size) as scratch:
            self._check(call("hc_finish_matrix", "call", "first", trusted, "matrix", scratch))

    def _emit_vector(self, blocks: dict[Dofs, Matrix]) -> None:
        out = self.out
        local = Place(out.workspace.take(self.size, "vector"), Size(), Size.of(1))
        out.batch.add(call("hc_clear", self.size, "vector") + ";")
        for dofs, block in blocks.items():
            place = local.moved(self.offsets[dofs], 0)
            self._emit_root(block, f"Vector block {_name(dofs)}", partial(out.add, block, block.box, place))
        self._check(call("hc_finish_vector", "call", "first", "vector"))

    def _emit_export(self, export: Export) -> None:
        box = Span(0, export.length), FIRST
        with self.out.scratch(export.length) as buffer, self.out.over(export.site):
            self.out.assign(export.column, box, Place.packed(buffer, box))
            turn = "f" if export.site.is_loop else 0
            self._check(call("hc_export", "call", "first", count_of(export.site), turn, export.length, buffer))

    def definition(self) -> Block:
        out, sides = self.out, sorted(self.out.inputs.needs)
        batch = Block(out.batch.header, [call("hc_place_cell", "call", "first", f"&{CELLS[i]}") + ";" for i in sides])
        batch.add(*out.batch.body)
        words = set(re.findall(r"\w+", re.sub(r"/\*.*|->\w+", "", str(batch))))
        setup = Block("", ["int64_t used = 0;"])
        for side in sides:
            needs = " | ".join(sorted(out.inputs.needs[side])) or "0"
            setup.add(
                f"hc_cell {CELLS[side]};",
                call("hc_reserve_cell", "call", "&used", side, needs, f"&{CELLS[side]}") + ";",
            )
        buffers = {name: size for name, size in out.workspace.sizes.items() if name in words}
        setup.add(*(f"vec *const {name} = hc_reserve(call, &used, {size});" for name, size in buffers.items()))
        setup.add("if (hc_lacks_workspace(call, used)) return HC_NEEDS_WORKSPACE;")
        setup.add(*(line for line in out.prologue.lines() if line.partition("[")[0] in buffers))
        words |= {name for size in buffers.values() for names, _ in size.terms for name in names}
        function = Block(prototype(self.kernel))
        for site in (Site(kind, side) for side in (0, 1) for kind in LOOPED_KINDS):
            if str(count_of(site)) in words:
                function.add(f"const int {count_of(site)} = call->group->counts[{site.side}][{C_KINDS[site.kind]}];")
        function.add(*(f"int {name};" for name in ("lane", "status") if name in words))
        function.add(setup, batch, "return HC_OK;")
        return Block("", [comment(self.kernel.purpose), function, ""])

    def description(self) -> dict[str, Any]:
        kernel, inputs = self.kernel, self.out.inputs
        place = {dofs: index for index, dofs in enumerate(kernel.layout)}
        return {
            "interface": kernel.interface,
            "layout": [[dofs.unknown.index, dofs.component, asdict(dofs.site)] for dofs in kernel.layout],
            "condensed": kernel.condensed,
            "symmetric": kernel.symmetric,
            "blocks": None if kernel.matrix is None else sorted([place[a], place[b]] for a, b in kernel.matrix),
            "export": kernel.export and {"length": kernel.export.length, "site": asdict(kernel.export.site)},
            "support": None if kernel.support is None else [asdict(mask) for mask in kernel.support],
            "needs": sorted(set().union(*inputs.needs.values())),
            "flops": [[list(names), factor] for names, factor in self.out.flops.terms],
            **inputs.lists,
        }


def _name(dofs: Dofs) -> str:
    return dofs.unknown.name + f"[{dofs.component}]" * bool(dofs.unknown.space.shape) + "(-)" * dofs.site.side
