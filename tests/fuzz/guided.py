"""Coverage-guided fuzzing of the decoders. Needs `pip install atheris`.

    python -m tests.fuzz.guided -max_total_time=600 -artifact_prefix=/tmp/

An input's first byte picks the target. Arguments go to libFuzzer; the path of a find replays it.
"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(
    include=["bbext_chain", "bbext_storage", "bbext_node", "bbext_client", "bbext_tools"]
):
    from tests.fuzz.targets import make_targets


def main():
    with tempfile.TemporaryDirectory(prefix="bbext-fuzz-") as scratch:
        targets = list(make_targets(Path(scratch)).values())
        corpus = Path(scratch) / "corpus"
        corpus.mkdir()
        for number, target in enumerate(targets):
            for i, sample in enumerate(target.samples):
                (corpus / f"{number}-{i}").write_bytes(bytes([number]) + sample)

        def run(data):
            if data and data[0] < len(targets):
                targets[data[0]].check(data[1:])

        replaying = any(not argument.startswith("-") for argument in sys.argv[1:])
        atheris.Setup(sys.argv if replaying else [*sys.argv, str(corpus)], run)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
