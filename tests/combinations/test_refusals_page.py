"""The manual's page of refusals is the table's. `make refusals` runs this file to write it."""

from combinations.table import FEATURES, PAIRS, REFUSALS, refusal_of
from shared_files import ROOT

PAGE = ROOT / "docs" / "refusals.md"
TEMPLATE = """\
<!-- Written by `make refusals` from tests/combinations/table.py. -->

# Features that do not combine

Any two of the features below work together, or raise an error that names the cause. `make test-combinations` and
`make test-mpi` solve a small problem with an exact solution for each pair. A run has at most one scheme, and
patches have a linear solver of their own.

{features}

## Refused pairs

| Feature | With | Error | Its message holds |
|---|---|---|---|
{refusals}

After a `HybridcWarning` the solve goes on.
Narrower limits are listed with [the language](language.md#limits), [time steps](time.md#limits),
[curved meshes](meshes.md#curved-boundaries), [patches](patches.md#limits) and [MPI](mpi.md#data-and-results).
"""


def page():
    titles = {feature.name: feature.title for feature in FEATURES}
    rows = [
        (titles[each.feature], ", ".join(titles[name] for name in each.others), each.error.__name__, each.words)
        for each in REFUSALS
    ]
    return TEMPLATE.format(
        features="\n".join(f"- {title}" for title in titles.values()),
        refusals="\n".join("| {} | {} | `{}` | `{}` |".format(*row) for row in rows),
    )


def test_the_page_is_current():
    assert PAGE.read_text(encoding="utf-8") == page(), "Run `make refusals`."


def test_each_listed_refusal_is_tried_once():
    assert sum(refusal_of(pair) is not None for pair in PAIRS) == sum(len(each.others) for each in REFUSALS)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
