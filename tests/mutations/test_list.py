"""The list of mutations keeps up with the source. `make test-mutations` runs them."""

from tests.mutations.run import MUTATIONS, ROOT


def test_each_mutation_names_one_place_and_a_test_that_exists():
    stale = []
    for name, mutation in MUTATIONS.items():
        file, _, test = mutation["test"].partition("[")[0].partition("::")
        places = (ROOT / mutation["file"]).read_text().count(mutation["old"])
        if places != 1 or f"def {test}" not in (ROOT / file).read_text():
            stale.append(name)
    assert stale == []
