"""A network of real CometBFT nodes, to compare with. `make test-interop` builds the programs."""

import json
import re
import signal
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bbext_tools.cluster import free_base_port
from bbext_tools.launch import spawn

BIN = Path(__file__).parent / "bin"
KVSTORE = f"{BIN / 'abci-cli'} kvstore --log_level error --address {{address}} --persist {{home}}"


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    if done.returncode:
        raise RuntimeError(f"{Path(words[0]).name} failed: {done.stderr[-2000:]}")
    return done.stdout


@contextmanager
def started(words, log):
    with log.open("ab") as file, spawn(list(map(str, words)), file) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGKILL)


def configure(file, settings):
    """Change the values of a TOML file, which are named `table.key` or `key`."""
    text = file.read_text()
    for name, value in settings.items():
        table, _, key = name.rpartition(".")
        start = text.index(f"\n[{table}]\n") if table else 0
        line = re.compile(rf"^{key} = .*$", re.MULTILINE).search(text, start)
        text = f"{text[: line.start()]}{key} = {json.dumps(value)}{text[line.end() :]}"
    file.write_text(text)


@contextmanager
def cometbft(home, nodes, settings, block_bytes=None, network=None):
    """Yields each node's RPC address. They run the kvstore, on loopback or on a test network."""
    program, base = BIN / "cometbft", free_base_port(3 * nodes)
    run(
        program, "testnet", "--v", nodes, "--o", home, "--populate-persistent-peers=false", cwd=home
    )
    hosts = network.hosts if network else ["127.0.0.1"] * nodes
    folders = [home / f"node{node}" for node in range(nodes)]
    ids = [run(program, "show-node-id", "--home", folder).strip() for folder in folders]
    peers = [f"{ids[node]}@{hosts[node]}:{base + 3 * node}" for node in range(nodes)]
    rpcs = [f"tcp://{hosts[node]}:{base + 3 * node + 1}" for node in range(nodes)]
    with ExitStack() as stack:
        for node, folder in enumerate(folders):
            address = f"tcp://127.0.0.1:{base + 3 * node + 2}"
            own = {
                "proxy_app": address,
                "log_level": "error",
                "rpc.laddr": rpcs[node],
                "rpc.pprof_laddr": "",
                "p2p.laddr": f"tcp://{peers[node].partition('@')[2]}",
                # Two nodes that dial each other at once both hang up, and wait for seconds.
                "p2p.persistent_peers": ",".join(peers[:node]),
                "p2p.pex": False,
                "p2p.allow_duplicate_ip": True,
                "instrumentation.prometheus": False,
            }
            configure(folder / "config/config.toml", own | settings)
            if block_bytes:
                genesis = json.loads((file := folder / "config/genesis.json").read_text())
                genesis["consensus_params"]["block"]["max_bytes"] = str(block_bytes)
                file.write_text(json.dumps(genesis))
            prefix = network.prefix(node) if network else []
            application = KVSTORE.format(address=address, home=folder / "app").split()
            stack.enter_context(started([*prefix, *application], folder / "app.log"))
        for node, folder in enumerate(folders):
            prefix = network.prefix(node) if network else []
            words = [*prefix, program, "start", "--home", folder]
            process = stack.enter_context(started(words, folder / "node.log"))
            _await_listener(process, peers[node], folder)
        yield rpcs


def _await_listener(process, peer, folder):
    """So that the next node's first dial succeeds."""
    port = f":{int(peer.rpartition(':')[2]):04X} 00000000:0000 0A"
    while port not in Path(f"/proc/{process.pid}/net/tcp").read_text():
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.02)
            raise RuntimeError(f"CometBFT did not start: {(folder / 'node.log').read_text()}")
