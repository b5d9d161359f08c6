"""hybridc mesh info, make, convert and partition."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hybridc.cli.mesh_sources import add_reading_options, load_mesh, meshes_help
from hybridc.cli.options import Commands, add_command, check_output, print_facts, whole_number
from hybridc_runtime.mesh import meshes
from hybridc_runtime.mesh.tags import Tag

_LISTED_TAGS = 40
_OUTPUT_HELP = "the extension names the format; .vtu holds every mesh and tag"


def _tags(tags: Mapping[Tag, np.ndarray]) -> str:
    listed = [f"{tag!r} ({len(members)})" for tag, members in list(tags.items())[:_LISTED_TAGS]]
    more = f" and {len(tags) - len(listed)} more" if len(tags) > len(listed) else ""
    return ", ".join(listed) + more or "none"


def info(arguments: argparse.Namespace) -> None:
    """Print a mesh's counts, tags and quality, and any repairs made on reading it."""
    mesh = load_mesh(arguments.mesh, arguments)
    extent = " x ".join(f"[{low:.10g}, {high:.10g}]" for low, high in zip(mesh.points.min(0), mesh.points.max(0)))
    print_facts(
        [
            ("dimension", mesh.dim),
            ("cells", mesh.num_cells),
            ("facets", mesh.num_facets),
            ("vertices", len(mesh.points)),
            ("area" if mesh.dim == 2 else "volume", f"{mesh.cell_volumes.sum():.10g}"),
            ("extent", extent),
            ("cell tags", _tags(mesh.cell_tags)),
            ("facet tags", _tags(mesh.facet_tags)),
            ("cell data", ", ".join(mesh.cell_data) or "none"),
            ("repairs", "; ".join(mesh.repairs) or "none"),
        ]
    )
    print(f"\n{meshes.quality(mesh)}")


def _write(source: str, arguments: argparse.Namespace) -> None:
    check_output(arguments.output, [source])
    mesh = load_mesh(source, arguments)
    mesh.write(arguments.output)
    print(f"Wrote {arguments.output}: {mesh.num_cells} cells in {mesh.dim}D.")


def make(arguments: argparse.Namespace) -> None:
    """Generate a mesh and write it to a file."""
    generator, words = arguments.generator, arguments.words
    _write(f"{generator}({', '.join(words)})" if words else generator, arguments)


def convert(arguments: argparse.Namespace) -> None:
    """Write a mesh file in another format."""
    _write(arguments.input, arguments)


def partition(arguments: argparse.Namespace) -> None:
    """Cut a mesh into parts, so that each MPI rank reads only its own."""
    from hybridc_runtime.parallel.part_files import write_parts

    check_output(arguments.output, [arguments.mesh])
    owned, ghosts = write_parts(load_mesh(arguments.mesh, arguments), arguments.parts, arguments.output)
    print(
        f"Wrote {arguments.output}: {len(owned)} parts of {owned.min()} to {owned.max()} cells, "
        f"with up to {ghosts.max()} ghost cells."
    )


def register(commands: Commands) -> None:
    summary = "describe, generate, convert or partition a mesh"
    parent = commands.add_parser("mesh", help=summary, description=summary.capitalize() + ".")
    actions = parent.add_subparsers(title="commands", metavar="COMMAND", required=True)

    parser = add_command(actions, "info", info, meshes_help())
    parser.add_argument("mesh", metavar="MESH", help="a mesh file or a generator")
    add_reading_options(parser)

    examples = """\
examples:
  hybridc mesh make random_voronoi 500 dim=3 lloyd=5 -o cells.vtu
  hybridc mesh make "extrude(voronoi_square(8), layers=4)" -o prisms.vtu

"""
    parser = add_command(actions, "make", make, examples + meshes_help())
    parser.add_argument("generator", metavar="GENERATOR", help="a generator's name, or a whole call")
    parser.add_argument("words", nargs="*", metavar="ARGUMENT", help="the arguments that follow a name")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help=_OUTPUT_HELP)
    add_reading_options(parser)

    parser = add_command(actions, "convert", convert, "example:\n  hybridc mesh convert part.msh part.vtu")
    parser.add_argument("input", metavar="INPUT", help="a mesh file")
    parser.add_argument("output", type=Path, metavar="OUTPUT", help=_OUTPUT_HELP)
    add_reading_options(parser)

    parser = add_command(actions, "partition", partition, "example:\n  hybridc mesh partition part.msh 64 part.hcparts")
    parser.add_argument("mesh", metavar="MESH", help="a mesh file or a generator")
    parser.add_argument("parts", type=whole_number(1), metavar="PARTS", help="the number of ranks that will read it")
    parser.add_argument("output", type=Path, metavar="OUTPUT", help="a file that ends in .hcparts")
    add_reading_options(parser)
