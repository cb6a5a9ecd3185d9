"""Draw mutants of the code that votes, certifies, syncs and changes validators, and test each.

    python -m tests.mutations.generated --count 300 --seed 1              run, or resume
    python -m tests.mutations.generated --count 300 --seed 1 --rerun      all survivors again
    python -m tests.mutations.generated --seed 1 --rerun ID ID --budget 120

A mutant meets only the tests that could notice it, the likeliest and cheapest first, until one
fails or hangs, or its budget is spent. That test must then pass without the mutant. No source file
is written to. The exit status is 1 if less than nine tenths are caught.
"""

import argparse
import importlib
import json
import multiprocessing
import os
import re
import resource
import sys
import textwrap
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

from tests.mutations.forks import FAILED, HUNG, PASSED, with_suite
from tests.mutations.mutants import Module, digest, draw, find_functions
from tests.mutations.records import Records
from tests.mutations.run import MUTATIONS, ROOT, SOURCES

TARGETS = (
    "bbext_chain/consensus/*.py",
    "bbext_chain/lanes/entries.py",
    "bbext_chain/lanes/order.py",
    "bbext_chain/lanes/holder.py",
    "bbext_chain/lanes/machine.py",
    "bbext_chain/lanes/author.py",
    "bbext_chain/ledger/block.py",
    "bbext_chain/ledger/changes.py",
    "bbext_chain/ledger/validators.py",
    "bbext_chain/ledger/council.py",
    "node/bbext_node/validator/*.py",
    "node/bbext_node/sync/*.py",
    "node/bbext_node/chain/commit.py",
    "node/bbext_node/chain/epochs.py",
)
PACING = ("deferred.py", "pacemaker.py", "pacing.py")
"""These files of the validator decide only when something happens."""
TESTS = ("consensus", "lanes", "ledger", "node", "golden", "vectors", "fuzz")
"""The folders whose tests run this code in their own process."""
BESIDE_THE_POINT = ("tests/node/api", "tests/node/links")
"""Their tests run this code only on the way to their subject, and are slow to record."""
GOAL = 0.9

_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "bbext-mutants")


def target_modules():
    names = []
    for pattern in TARGETS:
        if not (paths := sorted(ROOT.glob(pattern))):
            raise SystemExit(f"no file matches {pattern}; correct TARGETS in {__file__}")
        names += [str(path.relative_to(ROOT)) for path in paths if path.name not in PACING]
    return [Module(ROOT, name) for name in names]


def sources_digest():
    paths = sorted(path for folder in SOURCES for path in (ROOT / folder).rglob("*.py"))
    return digest("".join(p.read_text() for p in paths if not p.name.startswith("test_")))


def read_results(*paths):
    """The latest result of each mutant, by its id."""
    lines = (line for path in paths if path.exists() for line in path.read_text().splitlines())
    return {result["id"]: result for result in map(json.loads, lines)}


def words(text):
    return {word[:5] for word in re.findall("[a-z]{4,}", text.lower())} - {"bbext", "test", "tests"}


def in_order(mutant, seconds, earlier):
    """The tests in `seconds`, by a guess at their chance to catch `mutant` for each second.

    The weights only rank: a catch in the same function counts most, then one in the same file.
    """
    merit = Counter(dict.fromkeys(seconds, 1.0))
    for listed in MUTATIONS.values():
        if listed["file"] == mutant.module.name:
            merit.update({test: 3 for test in seconds if test.startswith(listed["test"])})
    for result in earlier:
        same_file = result["scope"].split()[0] == mutant.module.name
        merit[result["by"]] += 12 if result["scope"] == mutant.scope else 3 if same_file else 0.5
    subject = words(mutant.scope)
    chance = {
        test: merit[test] * (1 + len(subject & words(test))) / (seconds[test] + 0.05)
        for test in seconds
    }
    # Cases of one test tend to agree, so each further one promises less.
    cases = Counter()
    for test in sorted(chance, key=chance.get, reverse=True):
        cases[name := test.partition("[")[0]] += 1
        chance[test] /= cases[name] ** 2
    return sorted(chance, key=chance.get, reverse=True)


def processor_seconds():
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


class Trials:
    """Tries mutants against the recorded tests."""

    def __init__(self, suite, records, budget, cache):
        self._suite, self._records, self._budget, self._cache = suite, records, budget, cache
        self._confirmed = set()

    def run(self, mutant):
        started, records = processor_seconds(), self._records
        earlier = read_results(*self._cache.glob("results-*.jsonl")).values()
        seconds = {test: records.seconds[test] for test in records.tests_for(mutant)}
        waiting = in_order(mutant, seconds, earlier)
        catch, unreliable, spent = None, [], 0.0
        while waiting and catch is None and spent < self._budget:
            with closing(self._suite.run(self._limits(waiting), mutant.install)) as outcomes:
                for outcome in outcomes:
                    waiting.remove(outcome.test)
                    spent += outcome.seconds
                    if outcome.verdict in (FAILED, HUNG):
                        if self._passes_unmutated(outcome.test):
                            catch = outcome
                        else:
                            unreliable.append(outcome.test)
                    if spent >= self._budget:
                        break
        return {
            "id": mutant.id,
            "place": f"{mutant.module.name}:{mutant.line}",
            "scope": mutant.scope,
            "operator": mutant.operator,
            "diff": mutant.diff(),
            "by": catch and catch.test,
            "hung": catch is not None and catch.verdict == HUNG,
            "tests": len(seconds),
            "tried": len(seconds) - len(waiting),
            "unreliable": unreliable,
            "seconds": round(processor_seconds() - started, 2),
        }

    def _limits(self, tests):
        """A test has hung once it is far past its own cost, and that of any shared fixtures."""
        return {test: 1.5 + 3 * self._records.seconds[test] for test in tests}

    def _passes_unmutated(self, test):
        if test not in self._confirmed:
            if [outcome.verdict for outcome in self._suite.run(self._limits([test]))] != [PASSED]:
                self._records.left_out[test] = "fails unmutated"
                return False
            self._confirmed.add(test)
        return True


def in_parallel(function, values, jobs):
    """Like `map`, in forks. They inherit the function and the values, which cannot be pickled."""
    global _work
    _work = function, values
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("fork")) as pool:
        yield from pool.map(_do_work, range(len(values)))


def _do_work(number):
    function, values = _work
    return function(values[number])


def describe(result):
    if result["by"]:
        verdict = f"{'hangs' if result['hung'] else 'fails'} {result['by']}"
    elif not result["tests"]:
        verdict = "SURVIVED: no test can notice it"
    elif result["tried"] < result["tests"]:
        verdict = f"SURVIVED, CUT SHORT after {result['tried']} of {result['tests']} tests"
    else:
        verdict = f"SURVIVED all {result['tests']} tests"
    return f"{result['id']}  {result['place']}  {result['operator']}: {verdict}"


def report(results):
    """Print the survivors and the totals, and return the share that is caught."""
    survivors = sorted((r for r in results if not r["by"]), key=lambda r: r["place"])
    for result in survivors:
        print(f"\n{describe(result)}\n{textwrap.indent(result['diff'], '    ')}")
    print()
    for test in sorted({test for result in results for test in result["unreliable"]}):
        print(f"left out, as it fails unmutated when run alone: {test}")
    drawn, missed = (Counter(r["operator"] for r in some) for some in (results, survivors))
    for operator, count in sorted(drawn.items()):
        print(f"{operator:<20}{count - missed[operator]:>4} of {count}")
    caught, hung = len(results) - len(survivors), sum(r["hung"] for r in results)
    cut_short = sum(r["tried"] < r["tests"] for r in survivors)
    print(
        f"{caught} of {len(results)} mutants are caught ({caught / len(results):.1%}), {hung} by a "
        f"hang. The budget cut {cut_short} survivors short. "
        f"They took {sum(r['seconds'] for r in results):.0f} s of processor time."
    )
    return caught / len(results)


def try_mutants(suite, modules, mutants, options, results_path):
    for module in modules:
        name = re.sub(r"^node/|(/__init__)?\.py$", "", module.name).replace("/", ".")
        if Path(importlib.import_module(name).__file__) != module.path:
            raise RuntimeError(f"{name} is installed from another folder than {ROOT}")
    find_functions(modules)
    records = Records(suite, modules, sources_digest(), options.cache)
    files = records.missing(options.old_records)
    for file, seconds in zip(files, in_parallel(records.record, files, options.jobs), strict=True):
        print(f"recorded {file.relative_to(ROOT)} in {seconds:.1f} s", flush=True)
    records.load()
    for test, reason in (records.left_out | dict.fromkeys(suite.uncollected, "is broken")).items():
        print(f"left out, as it {reason}: {test}")
    print(f"{len(records.seconds)} tests take {sum(records.seconds.values()):.0f} s", flush=True)
    trials = Trials(suite, records, options.budget, options.cache)

    def try_and_save(mutant):
        result = trials.run(mutant)
        with results_path.open("ab", buffering=0) as file:
            file.write(json.dumps(result).encode() + b"\n")
        return result

    for result in in_parallel(try_and_save, mutants, options.jobs):
        print(f"{result['seconds']:5.1f} s  {describe(result)}", flush=True)


def parse(arguments):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--count", type=int, default=300, help="how many mutants to draw")
    add("--seed", type=int, required=True, help="of the draw")
    add("--rerun", nargs="*", metavar="ID", help="try these again, or else all survivors")
    add("--budget", type=float, default=25, help="processor seconds of tests for one mutant")
    add("--jobs", type=int, default=1, help="processes at a time")
    add("--tests", nargs="+", default=[f"tests/{name}" for name in TESTS], metavar="PATH")
    add("--old-records", action="store_true", help="keep records made before the source changed")
    add("--cache", type=Path, default=_CACHE, help="the folder for records and results")
    return parser.parse_args(arguments)


def main(arguments):
    options, modules = parse(arguments), target_modules()
    everything = {mutant.id: mutant for module in modules for mutant in module.mutants}
    sample = draw(everything.values(), options.count, options.seed)
    options.cache.mkdir(parents=True, exist_ok=True)
    path = options.cache / f"results-{options.seed}.jsonl"
    done = read_results(path)
    if options.rerun:
        if unknown := [name for name in options.rerun if name not in everything]:
            raise SystemExit(f"there is no mutant {unknown[0]}; its function may have changed")
        due = sample = [everything[name] for name in options.rerun]
    elif options.rerun is None:
        due = [mutant for mutant in sample if mutant.id not in done]
    else:
        due = [mutant for mutant in sample if not done.get(mutant.id, {}).get("by")]
    print(f"{len(sample)} of {len(everything)} mutants, {len(due)} to try; results in {path}")
    if due:
        os.environ.setdefault("BBEXT_SEED", "1")
        with_suite(
            ROOT,
            options.tests,
            lambda suite: try_mutants(suite, modules, due, options, path),
            ignored=BESIDE_THE_POINT,
        )
    done = read_results(path)
    return report([done[mutant.id] for mutant in sample]) < GOAL


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
