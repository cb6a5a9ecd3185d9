"""Which probes each test sets off, and what it costs. Each test file is recorded once and cached.

A record is found by the test file's content and its chosen tests. It says on which sources it was
made.
"""

import json
from collections import defaultdict

from tests.mutations.forks import FAILED, HUNG, PASSED, SKIPPED
from tests.mutations.mutants import digest

SLOWEST_SECONDS = 8
"""A slower test would take too much of one mutant's budget."""
_REASONS = {
    FAILED: "fails unmutated",
    HUNG: f"sleeps, or takes over {SLOWEST_SECONDS} s",
    SKIPPED: "is skipped, or starts another process",
}


class Records:
    """`sources` is a digest of all code other than the test files."""

    def __init__(self, suite, modules, sources, folder):
        self._suite, self._modules, self._sources, self._folder = suite, modules, sources, folder
        self._tests = defaultdict(list)
        for test, item in suite.items.items():
            if not item.get_closest_marker("xfail"):
                self._tests[item.path].append(test)
        self._loaded = []
        self.seconds = {}
        """The cost of each test that passes."""
        self.left_out = {}
        """Why each of the others is of no use."""

    def missing(self, accept_old):
        """The test files that have no record. `accept_old` takes those made on other sources."""

        def is_recorded(file):
            path = self._path(file)
            return path.exists() and (
                accept_old or json.loads(path.read_text())["sources"] == self._sources
            )

        return [file for file in self._tests if not is_recorded(file)]

    def record(self, file):
        """Run the file's tests under probes, and return the processor seconds that they took."""
        probes = sorted({mutant.probe for module in self._modules for mutant in module.mutants})
        numbers, hits, outcomes = {probe: i for i, probe in enumerate(probes)}, set(), {}

        def install_probes():
            for module in self._modules:
                module.install_probes(numbers, hits)

        def take_hits():
            mask = sum(1 << number for number in hits)
            hits.clear()
            return hex(mask)

        while rest := [test for test in self._tests[file] if test not in outcomes]:
            limits = dict.fromkeys(rest, SLOWEST_SECONDS)
            for test, *outcome in self._suite.run(limits, install_probes, take_hits):
                outcomes[test] = outcome
        path = self._path(file)
        unfinished = path.with_suffix(".new")
        record = {"sources": self._sources, "probes": probes, "outcomes": outcomes}
        unfinished.write_text(json.dumps(record))
        unfinished.replace(path)
        return sum(seconds for _, seconds, _ in outcomes.values())

    def load(self):
        for file in self._tests:
            record, masks = json.loads(self._path(file).read_text()), {}
            for test, (verdict, seconds, mask) in record["outcomes"].items():
                if verdict != PASSED:
                    self.left_out[test] = _REASONS[verdict]
                elif test in self._suite.items:
                    self.seconds[test], masks[test] = seconds, int(mask, 16)
            self._loaded.append((record["probes"], masks))

    def tests_for(self, mutant):
        """The tests that could catch it.

        If its function has changed since a record was made, those that ran that function are
        taken, or failing that, those that ran its module.
        """
        prefixes = f"{mutant.probe} ", f"{mutant.scope} ", f"{mutant.module.name} "
        tests = []
        for probes, masks in self._loaded:
            candidates = (
                sum(1 << i for i, probe in enumerate(probes) if f"{probe} ".startswith(prefix))
                for prefix in prefixes
            )
            wanted = next(filter(None, candidates), 0)
            tests += [test for test, mask in masks.items() if mask & wanted]
        return [test for test in tests if test not in self.left_out]

    def _path(self, file):
        key = digest("".join(self._tests[file]) + file.read_text())
        return self._folder / f"{file.stem}-{key}.json"
