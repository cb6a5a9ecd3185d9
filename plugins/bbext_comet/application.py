"""The application `abci`: what a node loads in order to run an ABCI application beside it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from hashlib import sha256
from typing import Any

from bbext_chain.ledger.documents import DocumentError
from bbext_chain.ledger.genesis import Genesis, first_rules
from bbext_client.home import GENESIS, read_document
from bbext_comet import genesis as comet
from bbext_comet.executor import AbciExecutor
from bbext_comet.history import History
from bbext_comet.index import Index
from bbext_comet.pool import Pool
from bbext_comet.rpc.http import Server
from bbext_comet.rpc.origins import Origins
from bbext_comet.settings import Settings, tcp_address
from bbext_node.host import CONFIG, DATA, Chain, Guest, Hosted, Listener, NodeHome
from bbext_storage.folder import make_folder

DIGEST = "comet_genesis_sha256"
"""The one option. It makes the application's genesis a part of the chain's."""


class AbciApplication(Hosted):
    def __init__(self, genesis: Genesis) -> None:
        if set(genesis.app_options) != {DIGEST}:
            raise ValueError(f"the application abci has one option, `{DIGEST}`, which init sets")
        super().__init__(genesis)
        self._executor: AbciExecutor | None = None
        self._settings = Settings()

    def problem(self) -> str | None:
        return self._executor.problem if self._executor else None

    def shared_settings(self) -> dict[str, Any]:
        return {"block_interval": self._settings.block_interval}

    @contextmanager
    def open(self, home: NodeHome, chain: Chain) -> Iterator[Guest]:
        genesis = read_document(home.folder / comet.FILE, self._parse)
        try:
            settings = self._settings = Settings.of(home.config.app)
        except DocumentError as error:
            raise DocumentError(f"{home.folder / CONFIG}: {error}") from None
        make_folder(folder := home.folder / DATA / "abci")
        with closing(Index(folder / "index.db", chain.tip.height + genesis.offset)) as index:
            history = History(genesis, chain, index)
            pool = Pool(settings.mempool_size, home.config.limits.mempool_bytes, settings.recheck)
            executor = AbciExecutor(chain, history, pool, home.key, settings, folder)
            self._executor = executor
            origins = Origins([*settings.cors_allowed_origins, *(home.config.api.origins or ())])
            server = Server(history, pool, executor, settings, origins)
            address, cors = tcp_address(settings.rpc_laddr), origins.middleware(settings)
            listener = Listener("app.rpc_laddr", address, server, cors, settings.max_header_bytes)
            yield Guest(executor, listener)

    def _parse(self, data: bytes) -> comet.CometGenesis:
        if sha256(data).hexdigest() != self.genesis.app_options[DIGEST]:
            raise DocumentError(
                f"it is not the file that {GENESIS} names; copy it from another node, byte for byte"
            )
        return comet.CometGenesis.parse(data, first_rules(self.genesis))
